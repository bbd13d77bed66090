import { onAbort } from '../util/abort.ts';
import { Exit, statusOfSignal } from './exit.ts';

/** The signals that users send and that end a process by default. */
export const SIGNALS: readonly NodeJS.Signals[] =
  process.platform === 'win32'
    ? ['SIGINT', 'SIGBREAK']
    : ['SIGHUP', 'SIGINT', 'SIGQUIT', 'SIGTERM', 'SIGUSR1', 'SIGUSR2', 'SIGALRM'];

/**
 * Catches signals for the rest of the process's life, so that none ends it with a lock or a queue entry left
 * behind.
 */
export class SignalTrap {
  readonly #controller = new AbortController();
  #listener: ((signal: NodeJS.Signals) => void) | undefined;
  /** A request to end that went to the listener. */
  #passedOn: NodeJS.Signals | undefined;

  constructor() {
    for (const signal of SIGNALS) process.on(signal, () => this.#receive(signal));
  }

  /** Aborts at the first signal. The reason is an `Exit` with status 128 + n. */
  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  /** From now on signals go to `listener` and abort nothing. */
  redirect(listener: (signal: NodeJS.Signals) => void): void {
    this.#listener = listener;
  }

  /** Undoes `redirect`, and aborts now if a signal that asks the process to end came meanwhile. */
  restore(): void {
    this.#listener = undefined;
    if (this.#passedOn) this.#receive(this.#passedOn);
  }

  #receive(signal: NodeJS.Signals): void {
    if (/^SIG(INT|QUIT|TERM|BREAK)$/.test(signal)) this.#passedOn = signal;
    if (this.#listener) this.#listener(signal);
    else this.#controller.abort(new Exit(statusOfSignal(signal)));
  }

  /** Settles as `work` does, unless a signal comes first. */
  race<T>(work: Promise<T>): Promise<T> {
    const { signal } = this;
    return new Promise((resolve, reject) => {
      const stopListening = onAbort(signal, () => reject(signal.reason));
      void work.then(resolve, reject).finally(stopListening);
      signal.throwIfAborted();
    });
  }
}
