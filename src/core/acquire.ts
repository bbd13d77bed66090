import { printable } from '../util/text.ts';
import type { Claim, Grant } from './contracts.ts';
import { formatMs } from './duration.ts';
import { LockError } from './errors.ts';
import { Hold } from './hold.ts';
import { LocalQueue } from './local-queue.ts';
import { showName } from './names.ts';
import type { AcquireSettings } from './options.ts';
import type { Runtime } from './runtime.ts';
import type { EventDetail, EventSubject } from './types.ts';
import { Wait, type WaitObserver } from './wait.ts';

/** Why a lock was not won. A try drops it, so the error is built only on demand. */
export class Busy {
  readonly #claim: Claim;
  readonly #holder: string | undefined;

  constructor(claim: Claim, holder: string | undefined) {
    this.#claim = claim;
    this.#holder = holder;
  }

  toError(timeoutMs: number): LockError {
    const name = showName(this.#claim.resource.name);
    const holder = this.#holder === undefined ? '' : `, held by ${printable(this.#holder)}`;
    return new LockError(
      'TIMEOUT',
      `timed out after ${formatMs(timeoutMs)} waiting for lock ${name}${holder}`,
    );
  }
}

let lastId = 0;

export function newSubject(
  runtime: Runtime,
  { resource, mode }: Pick<Claim, 'resource' | 'mode'>,
): EventSubject {
  return { id: ++lastId, backend: runtime.backend, name: resource.name, mode };
}

/** One acquisition, from the caller's request to a hold. */
export class Acquisition implements WaitObserver {
  readonly #runtime: Runtime;
  readonly #claim: Claim;
  readonly #terms: AcquireSettings;
  readonly #subject: EventSubject;
  readonly #wait: Wait;
  /** Set once it has been let through to the engine: the line behind it then hears what it hears. */
  #leads: LocalQueue | undefined;
  #isAnnounced: boolean;

  constructor(runtime: Runtime, claim: Claim, terms: AcquireSettings) {
    this.#runtime = runtime;
    this.#claim = claim;
    this.#terms = terms;
    this.#subject = newSubject(runtime, claim);
    this.#wait = new Wait(runtime.clock, terms.timeoutMs, terms.signal);
    this.#wait.observer = this;
    this.#isAnnounced = this.#wait.isTry;
  }

  /** `scoped` holds belong to a callback. */
  async run(scoped: boolean): Promise<Hold | Busy> {
    const runtime = this.#runtime;
    const wait = this.#wait;
    const stay = runtime.beginWait(wait);
    try {
      const grant = await wait.race(() => this.#takeTurn(), releaseLate);
      if (runtime.events.wanted)
        this.#report({ type: grant ? 'acquired' : 'timed-out', waitedMs: wait.elapsedMs });
      if (!grant) return new Busy(this.#claim, wait.holder);
      const isPermit = this.#claim.limit !== undefined;
      return new Hold(runtime, this.#subject, grant, { scoped, maxHoldMs: this.#terms.maxHoldMs, isPermit });
    } catch (error) {
      this.#report({ type: 'failed', waitedMs: wait.elapsedMs, error });
      throw error;
    } finally {
      runtime.endWait(wait, stay);
    }
  }

  blocked(): void {
    this.#leads?.hear({ holder: this.#wait.holder });
    if (!this.#isAnnounced) this.#report({ type: 'waiting' });
    this.#isAnnounced = true;
  }

  failed(error: LockError): void {
    this.#leads?.hear(undefined);
    this.#report({ type: 'retried', error });
  }

  /** Stands in this process's line for the name, and then asks the engine. */
  async #takeTurn(): Promise<Grant | null> {
    const { lines, engine } = this.#runtime;
    const claim = this.#claim;
    const wait = this.#wait;
    const { key } = claim.resource;
    const line = lines.get(key) ?? new LocalQueue();
    if (line.isEmpty && !wait.over) lines.set(key, line);
    const ticket = wait.over ? undefined : line.join(claim, wait);
    try {
      while (!ticket?.called && !wait.over) {
        if (line.blocked) this.blocked();
        await wait.sleep(Infinity);
      }
      if (wait.abandoned) return null;
      if (ticket?.called) this.#leads = line;
      // Out of time in the line. Unless the server has said busy to a rival ahead, only the server can say.
      else if (line.blocked && line.hasRivalAhead(claim, ticket?.number)) {
        wait.blocked(line.blocked.holder);
        return null;
      }
      return await engine.acquire(claim, wait);
    } finally {
      if (ticket) line.leave(ticket);
      if (ticket && line.isEmpty) lines.delete(key);
    }
  }

  #report(detail: EventDetail): void {
    this.#runtime.events.emit(this.#subject, detail);
  }
}

function releaseLate(grant: Grant): Promise<boolean> {
  return grant.release();
}
