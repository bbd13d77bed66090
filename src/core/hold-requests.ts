import { ignore } from '../util/errors.ts';
import { keepAlive } from '../util/keep-alive.ts';
import { PendingCalls } from '../util/pending-calls.ts';
import { NOTE_IS_FIXED, needInspection } from './capabilities.ts';
import type { Grant } from './contracts.ts';
import { type Duration, formatMs } from './duration.ts';
import { invalid, LockError } from './errors.ts';
import type { Hold } from './hold.ts';
import { covers, join, type Mode } from './modes.ts';
import { checkText, showName } from './names.ts';
import {
  checkMode,
  checkOptions,
  readLease,
  readWaitOptions,
  WAIT_OPTIONS,
  type WaitSettings,
} from './options.ts';
import { QUICK_RETRIES, withRetries } from './retry.ts';
import type { Runtime } from './runtime.ts';
import type { WaitOptions } from './types.ts';

/** What a holder asks of the server during its hold. An answer counts only if the lock is still held when it comes. */
export class HoldRequests {
  mode: Mode;
  isConverting = false;
  /** Resolves once the last upgrade has been won or withdrawn, which may be after its caller was answered. */
  upgradeSettled: Promise<void> | undefined;
  readonly #runtime: Runtime;
  readonly #hold: Hold;
  readonly #grant: Grant;
  readonly #calls = new PendingCalls();
  #token: Promise<number> | undefined;

  constructor(runtime: Runtime, hold: Hold, grant: Grant) {
    this.mode = hold.mode;
    this.#runtime = runtime;
    this.#hold = hold;
    this.#grant = grant;
  }

  async fence(): Promise<number> {
    this.#runtime.need('fence');
    this.#hold.expectHeld();
    if (this.mode !== 'exclusive') {
      throw invalid(
        `only an exclusive hold has a fencing token, and ${showName(this.#hold.name)} is held as ${this.mode}`,
      );
    }
    this.#token ??= this.#drawToken();
    return this.#token;
  }

  async renew(lease?: Duration): Promise<void> {
    const leaseMs = readLease(lease);
    if (leaseMs !== undefined) this.#runtime.settings.marginFor(leaseMs);
    this.#hold.expectHeld();
    await this.#confirmed(() => this.#grant.renew(leaseMs));
  }

  async setNote(text: string): Promise<void> {
    const note = checkText(text, 'note', 1024);
    needInspection(this.#runtime, 'setNote', this.#grant.setNote ? undefined : NOTE_IS_FIXED);
    this.#hold.expectHeld();
    await this.#confirmed(async () => this.#grant.setNote?.(note));
  }

  async convert(mode: Mode, options?: WaitOptions): Promise<void> {
    const settings = readWaitOptions(checkOptions(options, WAIT_OPTIONS), Infinity);
    this.#checkConversion(checkMode(mode));
    settings.signal?.throwIfAborted();
    this.isConverting = true;
    try {
      // Passing through a mode that covers both keeps the old one if the conversion fails.
      if (!covers(this.mode, mode)) await this.#upgrade(join(this.mode, mode), settings);
      if (this.mode !== mode) await this.#downgrade(mode);
    } finally {
      this.isConverting = false;
    }
  }

  /** Called when the hold ends. */
  failAll(reason: LockError): void {
    this.#calls.failAll(reason);
  }

  #drawToken(): Promise<number> {
    const drawn: Promise<number> = this.#confirmed(() => this.#grant.fence()).then(
      (token) => {
        if (this.#token === drawn) return token;
        // The token may have been drawn after the next exclusive holder's.
        throw invalid(`${showName(this.#hold.name)} was downgraded while its token was being drawn`);
      },
      (error: unknown) => {
        if (this.#token === drawn) this.#token = undefined;
        throw error;
      },
    );
    return drawn;
  }

  #checkConversion(to: Mode): void {
    this.#hold.expectHeld();
    if (this.#hold.isPermit) throw invalid("a semaphore's permits have no mode to convert");
    if (this.isConverting) throw invalid(`${showName(this.#hold.name)} is already converting`);
    if (to === this.mode || (this.mode === 'update' && to === 'exclusive')) return;
    this.#runtime.need('convert');
  }

  #upgrade(to: Mode, settings: WaitSettings): Promise<void> {
    const from = this.mode;
    const previous = this.upgradeSettled;
    const { claim } = this.#hold;
    return this.#runtime.waiting({ ...settings, isHolder: true }, async (wait) => {
      if (claim)
        this.#runtime.deadlocks?.watch(wait, { claim: { ...claim, mode: to }, upgrading: this.#hold });
      const attempt = async (): Promise<true | null> => {
        await previous;
        return (await this.#grant.upgrade(to, wait)) || null;
      };
      const outcome = wait.race(attempt, () => this.#grant.downgrade(from));
      this.upgradeSettled = wait.settled ?? previous;
      if (!(await this.#whileHeld(outcome, (reason) => wait.abandon(reason)))) {
        const message = `timed out after ${formatMs(settings.timeoutMs)} converting ${showName(this.#hold.name)} to ${to}`;
        throw new LockError('TIMEOUT', message, { lockName: this.#hold.name, holder: wait.holder });
      }
      this.mode = to;
    });
  }

  /** Takes effect locally first, and cannot fail: the server may apply a request that it never answers. */
  async #downgrade(to: Mode): Promise<void> {
    this.mode = to;
    this.#token = undefined;
    await this.#confirmed(async () => {
      await this.upgradeSettled;
      await this.#grant.downgrade(to).catch(ignore);
    });
  }

  /** Retries `request` a few times, and accepts its answer only while the lock is held. */
  #confirmed<T>(request: () => Promise<T>): Promise<T> {
    const { clock } = this.#runtime;
    const shouldRetry = (failures: number): boolean => failures <= QUICK_RETRIES && this.#hold.isHeld();
    return keepAlive.during(this.#whileHeld(withRetries(clock, request, shouldRetry)));
  }

  /** Settles as `answer` does if the lock is still held then, and rejects as soon as the hold ends. */
  #whileHeld<T>(answer: Promise<T>, cancel?: (reason: unknown) => void): Promise<T> {
    return this.#calls.track(answer, cancel).finally(() => this.#hold.expectHeld());
  }
}
