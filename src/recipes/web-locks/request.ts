import { quote } from '../../util/text.ts';
import type { LockGrantedCallback, LockMode, LockOptions } from './types.ts';

/** The arguments of `request`, checked and with defaults. */
export interface LockRequest {
  readonly name: string;
  readonly mode: LockMode;
  readonly ifAvailable: boolean;
  readonly steal: boolean;
  readonly signal: AbortSignal | undefined;
  readonly callback: LockGrantedCallback<unknown>;
}

/** Throws the specification's errors, in its order. */
export function readRequest(args: readonly unknown[]): LockRequest {
  const name = `${args[0]}`;
  const [options, callback] = args.length > 2 ? args.slice(1) : [undefined, args[1]];
  if (options != null && Object(options) !== options) {
    throw new TypeError(`the options must be an object, not ${quote(options)}`);
  }
  const { mode = 'exclusive', ifAvailable = false, steal = false, signal }: LockOptions = options ?? {};
  if (mode !== 'shared' && mode !== 'exclusive') {
    throw new TypeError(`mode must be "shared" or "exclusive", not ${quote(mode)}`);
  }
  if (signal !== undefined && !(signal instanceof AbortSignal)) {
    throw new TypeError(`signal must be an AbortSignal, not ${quote(signal)}`);
  }
  if (typeof callback !== 'function')
    throw new TypeError(`the callback must be a function, not ${quote(callback)}`);

  if (name.startsWith('-')) throw notSupported('names that start with "-" are reserved');
  if (steal && ifAvailable) throw notSupported('steal and ifAvailable cannot be used together');
  if (steal && mode !== 'exclusive') throw notSupported('only an exclusive request can steal');
  if (signal && (steal || ifAvailable)) throw notSupported('signal cannot be used with steal or ifAvailable');
  signal?.throwIfAborted();
  return { name, mode, ifAvailable, steal, signal, callback: callback as LockGrantedCallback<unknown> };
}

function notSupported(message: string): Error {
  return new DOMException(message, 'NotSupportedError');
}
