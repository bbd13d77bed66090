import { onAbort } from '../util/abort.ts';
import type { Cancel } from '../util/clock.ts';
import { LazyAbortController } from '../util/lazy-abort.ts';
import type { ListNode } from '../util/linked-list.ts';
import type { Claim } from './contracts.ts';
import type { Duration } from './duration.ts';
import { invalid, LockError } from './errors.ts';
import type { Frame } from './frames.ts';
import { bindHeldMethods, type Hold } from './hold.ts';
import { join, type Mode } from './modes.ts';
import { type Name, showName } from './names.ts';
import { checkMode } from './options.ts';
import { lossError } from './release.ts';
import type { Runtime } from './runtime.ts';
import type { Held, WaitOptions } from './types.ts';

export type AnyHold = Hold | NestedHold;

/** What a re-entrant call gets: a view of the enclosing hold, through which that cannot be ended or weakened. */
export class NestedHold implements Held {
  readonly name: Name;
  readonly claim: Claim;
  /** The frame whose turn this call has. */
  readonly enclosing: Frame;
  /** The hold that the server granted. */
  readonly root: Hold;
  readonly controller = new LazyAbortController();
  readonly #turn: ListNode;
  readonly #hasOwnSignal: boolean;
  readonly #stopListening: Cancel;
  #finished: { readonly loss: LockError | undefined } | undefined;

  constructor(enclosing: Frame, claim: Claim, turn: ListNode, hasOwnSignal: boolean) {
    bindHeldMethods(this);
    this.name = claim.resource.name;
    this.claim = claim;
    this.enclosing = enclosing;
    this.root = enclosing.hold.root;
    this.#turn = turn;
    this.#hasOwnSignal = hasOwnSignal;
    const { signal } = enclosing.given;
    const abort = (): void => this.controller.abort(signal.reason);
    this.#stopListening = onAbort(signal, abort);
    if (signal.aborted) abort();
  }

  get mode(): Mode {
    return this.root.mode;
  }

  get wanted(): AbortSignal {
    return this.root.wanted;
  }

  get expires(): Date | undefined {
    return this.root.expires;
  }

  /** A call's own `signal` must not abort the work around it, so such a call has a separate one. */
  get signal(): AbortSignal {
    const { signal } = this.enclosing.given;
    return this.#hasOwnSignal ? this.controller.signal : signal;
  }

  get loss(): LockError | undefined {
    return this.#finished ? this.#finished.loss : this.root.loss;
  }

  isHeld(): boolean {
    return !this.#finished && this.root.isHeld();
  }

  async fence(): Promise<number> {
    return this.#activeRoot.fence();
  }

  async renew(lease?: Duration): Promise<void> {
    return this.#activeRoot.renew(lease);
  }

  async setNote(text: string): Promise<void> {
    return this.#activeRoot.setNote(text);
  }

  async convert(mode: Mode, options?: WaitOptions): Promise<void> {
    return this.#activeRoot.convert(join(this.mode, checkMode(mode)), options);
  }

  detach(): string {
    throw invalid(
      `a nested call cannot detach ${showName(this.name)}: the callback around it still needs it`,
    );
  }

  async release(): Promise<boolean> {
    return !(await this.finish());
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const loss = await this.finish();
    if (loss) throw loss;
  }

  /** Ends this call's turn, and returns the error if the lock did not last until now. */
  async finish(): Promise<LockError | undefined> {
    if (!this.#finished) {
      this.#finished = { loss: this.root.isHeld() ? undefined : this.#describeLoss() };
      this.#stopListening();
      this.enclosing.turns.end(this.#turn);
    }
    return this.#finished.loss;
  }

  belongsTo(runtime: Runtime): boolean {
    return this.root.belongsTo(runtime);
  }

  get #activeRoot(): Hold {
    if (this.#finished) throw this.#finished.loss ?? invalid(`lock ${showName(this.name)} has been released`);
    return this.root;
  }

  /** A copy, so that this call's `result` does not appear on the enclosing call's error. */
  #describeLoss(): LockError {
    const { loss } = this.root;
    if (!loss) return lossError(this.name, 'the callback around this call released it');
    return new LockError('LOST', loss.message, { cause: loss.cause, lockName: this.name });
  }
}
