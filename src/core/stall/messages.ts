/** The renewal thread's `workerData`. */
export interface ThreadData {
  readonly backend: string;
  readonly options: object;
  readonly owner: string;
  readonly heartbeat: SharedArrayBuffer;
  /** How old the heartbeat may be before renewal stops. */
  readonly limitMs: number;
}

export type ToThread =
  /** Asks for a `FromThread`. */
  | { readonly type: 'connect' }
  /** Sent again when the lease's length changes. */
  | {
      readonly type: 'watch';
      readonly id: number;
      readonly address: unknown;
      readonly cells: SharedArrayBuffer;
    }
  | { readonly type: 'forget'; readonly id: number }
  | { readonly type: 'close' };

export type FromThread =
  | { readonly type: 'connected' }
  | { readonly type: 'failed'; readonly message: string; readonly isTransient: boolean };
