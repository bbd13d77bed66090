import { isTransient, LockError } from '../../core/errors.ts';
import { withTimeout } from '../../core/retry.ts';
import type { Row, Statement } from '../../kit/sql/dialect.ts';
import type { Cancel, Clock } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';

const MOST_LINKS = 4;
const IDLE_LIMIT_MS = 10_000;

/** One connection to a SQL server, whatever the driver. Every failure is a `LockError`. */
export interface Link {
  run(statement: Statement): Promise<readonly Row[]>;
  /** Ends it, even in the middle of a statement. One that is the user's is handed back instead. */
  close(): Promise<void>;
}

/** Opens a link that does not keep the process alive. `onLost` hears when it has gone. */
export type Connect<L extends Link> = (onLost: (cause: unknown) => void) => Promise<L>;

/** A few links for statements that hold nothing. They open on demand and close when idle. */
export class LinkPool<L extends Link> {
  readonly #connect: Connect<L>;
  readonly #clock: Clock;
  readonly #open = new Set<L>();
  /** The last was used last, so a quiet spell needs only one. */
  readonly #idle: { link: L; cancelTimer: Cancel }[] = [];
  readonly #waiting: (() => void)[] = [];
  #turns: number;
  #isClosed = false;

  constructor(connect: Connect<L>, clock: Clock, size = MOST_LINKS) {
    this.#connect = connect;
    this.#clock = clock;
    this.#turns = size;
  }

  run(statement: Statement): Promise<readonly Row[]> {
    return this.use((link) => link.run(statement));
  }

  /** Lends a link to `work`, and gives up on a silent server. */
  async use<T>(work: (link: L) => Promise<T>): Promise<T> {
    if (this.#turns > 0) this.#turns--;
    else await new Promise<void>((resolve) => this.#waiting.push(resolve));
    let link: L | undefined;
    try {
      link = this.#takeIdle() ?? (await this.#add());
      return await withTimeout(this.#clock, work(link));
    } catch (error) {
      // The others are likely to have gone the same way, and each would cost a caller one of its tries.
      if (link && isTransient(error)) for (const stale of [link, ...this.#idleLinks]) void this.#drop(stale);
      throw error;
    } finally {
      if (link) this.#rest(link);
      const next = this.#waiting.shift();
      if (next) next();
      else this.#turns++;
    }
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    await Promise.all([...this.#open].map((link) => this.#drop(link)));
  }

  get #idleLinks(): L[] {
    return this.#idle.map(({ link }) => link);
  }

  async #add(): Promise<L> {
    let link: L | undefined;
    if (!this.#isClosed) {
      const opening = this.#connect(() => link && void this.#drop(link));
      link = await withTimeout(this.#clock, opening).catch((error: unknown) => {
        opening.then((late) => late.close()).catch(ignore);
        throw error;
      });
      this.#open.add(link);
      if (!this.#isClosed) return link;
      await this.#drop(link);
    }
    throw new LockError('CLOSED', 'these locks have been closed');
  }

  #takeIdle(): L | undefined {
    const idle = this.#idle.pop();
    idle?.cancelTimer();
    return idle?.link;
  }

  #rest(link: L): void {
    if (!this.#open.has(link)) return;
    this.#idle.push({ link, cancelTimer: this.#clock.after(IDLE_LIMIT_MS, () => void this.#drop(link)) });
  }

  async #drop(link: L): Promise<void> {
    if (!this.#open.delete(link)) return;
    const at = this.#idleLinks.indexOf(link);
    if (at >= 0) this.#idle.splice(at, 1)[0]?.cancelTimer();
    await link.close().catch(ignore);
  }
}

/** Gives `link` to `prepare`, and closes it if that fails. */
export async function prepared<L extends Link, T>(link: L, prepare: (link: L) => Promise<T>): Promise<T> {
  try {
    return await prepare(link);
  } catch (error) {
    await link.close().catch(ignore);
    throw error;
  }
}
