import type { Claim, Grant } from './contracts.ts';
import { formatMs } from './duration.ts';
import { LockError } from './errors.ts';
import { Hold } from './hold.ts';
import { Line } from './line.ts';
import { showName } from './names.ts';
import type { Terms } from './options.ts';
import type { Runtime } from './runtime.ts';
import { printable } from './text.ts';
import type { EventDetail, EventSubject } from './types.ts';
import type { Wait } from './wait.ts';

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

/** One acquisition, from the caller's request to a hold. `scoped` holds belong to a callback. */
export function acquire(runtime: Runtime, claim: Claim, terms: Terms, scoped: boolean): Promise<Hold | Busy> {
  return runtime.waiting(terms, async (wait) => {
    const { clock, events } = runtime;
    const subject = newSubject(runtime, claim);
    const report = (detail: EventDetail): void => events.emit(subject, detail);
    const waitedMs = (): number => clock.now() - wait.startedAt;

    let grant: Grant | null;
    try {
      grant = await wait.race(
        () => takeTurn(runtime, claim, wait, report),
        (late) => late.release(),
      );
    } catch (error) {
      report({ type: 'failed', waitedMs: waitedMs(), error });
      throw error;
    }
    if (!grant) {
      report({ type: 'timed-out', waitedMs: waitedMs() });
      return new Busy(claim, wait.holder);
    }

    if (events.wanted) report({ type: 'acquired', waitedMs: waitedMs() });
    return new Hold(runtime, subject, grant, {
      scoped,
      maxHoldMs: terms.maxHoldMs,
      isPermit: claim.limit !== undefined,
    });
  });
}

/** Stands in this process's line for the name, and then asks the engine. */
async function takeTurn(
  runtime: Runtime,
  claim: Claim,
  wait: Wait,
  report: (detail: EventDetail) => void,
): Promise<Grant | null> {
  const { key } = claim.resource;
  const line = runtime.lines.get(key) ?? new Line();
  const ticket = wait.over ? undefined : line.join(claim, wait);
  if (ticket) runtime.lines.set(key, line);
  let announced = wait.isTry;
  wait.observer = {
    blocked() {
      if (ticket?.called) line.hear({ holder: wait.holder });
      if (!announced) report({ type: 'waiting' });
      announced = true;
    },
    failed(error) {
      if (ticket?.called) line.hear(undefined);
      report({ type: 'retried', error });
    },
  };

  try {
    while (!ticket?.called && !wait.over) {
      if (line.blocked) wait.observer.blocked();
      await wait.sleep(Infinity);
    }
    if (wait.abandoned) return null;
    // Out of time in the line. Unless the server has said busy to a rival ahead, only the server can say.
    if (!ticket?.called && line.blocked && line.hasRivalAhead(claim, ticket?.number)) {
      wait.blocked(line.blocked.holder);
      return null;
    }
    return await runtime.engine.acquire(claim, wait);
  } finally {
    if (ticket) line.leave(ticket);
    if (ticket && line.isEmpty) runtime.lines.delete(key);
  }
}
