// The program of a second process: one `Locks`, driven by messages from a `Peer`.
import { LockError } from '../../core/errors.ts';
import type { Mode } from '../../core/modes.ts';
import type { AcquireOptions, Held, Options, TryRunOptions } from '../../core/types.ts';
import { createLocks, type Locks } from '../../locks.ts';
import type { Rate } from '../../recipes/rate/limiter.ts';
import { openBackend } from './open.ts';

/** A mutex, unless there is a mode or a semaphore's limit. */
export interface Request extends Omit<AcquireOptions, 'signal'> {
  mode?: Mode;
  limit?: number;
}

export type Commands = ReturnType<typeof commands>;
export type Reply = { id: number; value?: unknown; error?: Pick<LockError, 'code' | 'message'> | string };

function commands() {
  const realNow = Date.now;
  const realZone = Intl.DateTimeFormat().resolvedOptions().timeZone;
  const holds = new Map<string, Held>();
  let locks: Locks;
  let closeClient: (() => unknown) | undefined;
  let onWaiting = (): void => {};

  const lockFor = (name: string, { mode = 'exclusive', limit }: Request) =>
    limit ? locks.semaphore(name, { limit }) : locks.lock(name, mode);
  const termsOf = ({ mode, limit, ...terms }: Request): AcquireOptions => terms;
  const holdOf = (name: string): Held => holds.get(name) as Held;
  const acquire = async (name: string, request: Request = {}): Promise<void> => {
    holds.set(name, await lockFor(name, request).acquire(termsOf(request)));
  };

  return {
    async open(url: string, module: string | undefined, options: Options) {
      const { backend, close } = await openBackend(url, module);
      locks = createLocks(backend, { ...options, onEvent: ({ type }) => type === 'waiting' && onWaiting() });
      closeClient = close;
      await locks.ready();
    },
    async close() {
      Date.now = realNow;
      process.env.TZ = realZone;
      await locks.close();
      await closeClient?.();
    },
    acquire,
    /** Starts to acquire, and answers once it is waiting. */
    queue: (name: string, request?: Request) =>
      new Promise<void>((resolve, reject) => {
        onWaiting = resolve;
        acquire(name, request).catch(reject);
      }),
    canTake: async (name: string, options?: TryRunOptions) =>
      (await locks.mutex(name).tryRun(() => {}, options)).ran,
    takePermit: (name: string, rate: Rate) => locks.rateLimiter(name, rate).take({ timeout: 0 }),
    isHeld: (name: string) => holdOf(name).isHeld(),
    fence: (name: string) => holdOf(name).fence(),
    release: (name: string) => holdOf(name).release(),
    /** Sets the wall clock this far from the truth, and the time zone far off in the same direction. */
    skew(offsetMs: number) {
      Date.now = () => realNow() + offsetMs;
      process.env.TZ = offsetMs > 0 ? 'Pacific/Kiritimati' : 'Pacific/Pago_Pago';
    },
    /** Blocks the event loop under a lock, and reports the hold's state in that same tick and how `run` ended. */
    async stall(name: string, request: Request, stallMs: number) {
      const seen = { isHeld: true, aborted: false, outcome: 'returned' };
      const block = (held: Held): void => {
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, stallMs);
        Object.assign(seen, { isHeld: held.isHeld(), aborted: held.signal.aborted });
      };
      await lockFor(name, request)
        .run(block, termsOf(request))
        .catch((error: LockError) => Object.assign(seen, { outcome: error.code }));
      return seen;
    },
    /** The process-wide events that something has a listener for. */
    hooks: () =>
      ['SIGINT', 'SIGTERM', 'uncaughtException', 'unhandledRejection'].filter((event) =>
        process.listenerCount(event),
      ),
    /** From now on only holdfast can keep the process alive. */
    letGo() {
      process.channel?.unref();
    },
  };
}

export function serve(): void {
  const known = commands() as Record<string, (...args: unknown[]) => unknown>;
  process.on('disconnect', () => process.exit());
  process.on('message', async ({ id, command, args }: { id: number; command: string; args: unknown[] }) => {
    const reply: Reply = { id };
    try {
      reply.value = await known[command]?.(...args);
    } catch (error) {
      reply.error = error instanceof LockError ? { code: error.code, message: error.message } : String(error);
    }
    process.send?.(reply);
  });
}
