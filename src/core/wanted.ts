import type { Cancel } from '../util/clock.ts';
import { isTransient } from './errors.ts';
import type { Resource } from './names.ts';
import { jitter } from './retry.ts';
import type { Runtime } from './runtime.ts';
import type { LockState } from './types.ts';

const DEFAULT_POLL_MS = 250;

/** Implements `held.wanted`. No server tells a holder of a new waiter, so it looks at the lock until it sees one. */
export class WaiterWatch {
  readonly #runtime: Runtime;
  readonly #resource: Resource;
  readonly #isConverting: () => boolean;
  readonly #controller = new AbortController();
  #cancelTimer: Cancel | undefined;
  #isStopped = false;

  constructor(runtime: Runtime, resource: Resource, isConverting: () => boolean) {
    this.#runtime = runtime;
    this.#resource = resource;
    this.#isConverting = isConverting;
    this.#lookIn(0);
  }

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  stop(): void {
    this.#isStopped = true;
    this.#cancelTimer?.();
  }

  #lookIn(delayMs: number): void {
    this.#cancelTimer = this.#runtime.clock.after(delayMs, () => void this.#look());
  }

  async #look(): Promise<void> {
    let reason: unknown;
    try {
      if (await this.#isWanted()) reason = new DOMException('somebody is waiting for the lock', 'AbortError');
    } catch (error) {
      // A holder that can never see its waiters must not take that to mean that there are none.
      if (!isTransient(error)) reason = error;
    }
    if (this.#isStopped) return;
    if (reason) this.#controller.abort(reason);
    else this.#lookIn(jitter(this.#runtime.settings.pollMs ?? DEFAULT_POLL_MS));
  }

  async #isWanted(): Promise<boolean> {
    const { waitersByKey, engine } = this.#runtime;
    // A caller in this process may be waiting without the server's knowledge.
    if (waitersByKey.get(this.#resource.key)?.isBlocked) return true;
    // The server shows this hold's own conversion as a waiter.
    if (this.#isConverting()) return false;
    return hasWaiter(await engine.inspect(this.#resource)) && !this.#isConverting();
  }
}

function hasWaiter({ waiters = 0, holders }: LockState): boolean {
  return waiters > 0 || holders.some(({ wants }) => wants !== undefined);
}
