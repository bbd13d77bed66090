// The worker thread behind `maxStall`. It opens the back end again, and renews the leases that the main thread is
// too busy to renew. The build bundles it into `core/stall/source.ts`.

import { parentPort, workerData } from 'node:worker_threads';
import { MANIFEST } from './backends/manifest.ts';
import { isTransient } from './core/errors.ts';
import { readSettings } from './core/options.ts';
import { withTimeout } from './core/retry.ts';
import { Runtime } from './core/runtime.ts';
import type { FromThread, ThreadData, ToThread } from './core/stall/messages.ts';
import { Heartbeat, SharedLease } from './core/stall/shared.ts';
import { type Cancel, Clock } from './util/clock.ts';
import { ignore, messageOf } from './util/errors.ts';

const LONGEST_RETRY_MS = 3000;

const data: ThreadData = workerData;
const heartbeat = new Heartbeat(data.heartbeat);
const clock = new Clock();
const timers = new Map<number, Cancel>();
let runtime: Runtime | undefined;

parentPort?.on('message', (message: ToThread) => {
  if (message.type === 'connect') void connect().then((answer) => parentPort?.postMessage(answer));
  else if (message.type === 'close') void close();
  else {
    timers.get(message.id)?.();
    timers.delete(message.id);
    if (message.type === 'watch') watch(message.id, message.address, new SharedLease(message.cells));
  }
});

async function connect(): Promise<FromThread> {
  try {
    const factory = await MANIFEST.find(({ name }) => name === data.backend)?.load();
    if (!factory) throw new Error('it can load only the built-in back ends');
    runtime ??= new Runtime(factory(data.options as { url: string }), readSettings({ owner: data.owner }));
    await withTimeout(clock, runtime.engine.ready());
    return { type: 'connected' };
  } catch (error) {
    // The usual remedy for a missing driver, to bundle it, does not help a thread.
    const message = messageOf(error).replace(
      /(?<=needs the .+ package): .*/,
      ' installed, even beside a bundle',
    );
    return { type: 'failed', message, isTransient: isTransient(error) };
  }
}

async function close(): Promise<void> {
  if (runtime) await withTimeout(clock, runtime.engine.close()).catch(ignore);
  // This ends only the thread.
  process.exit();
}

/** Renews the lease if neither thread has lately, and looks again when it will next be due. */
function watch(id: number, address: unknown, lease: SharedLease): void {
  if (lease.state !== 'held') return;
  const { lengthMs, overdueAt, extendedTo } = lease;
  const dueInMs = Math.max(overdueAt, extendedTo - (lengthMs * 2) / 3) - heartbeat.now();
  if (dueInMs <= 0 && heartbeat.silentMs <= data.limitMs) renew(address, lease).catch(ignore);
  // A renewal that fails or hangs is overtaken by the next.
  const delayMs = dueInMs > 0 ? dueInMs : Math.min(lengthMs / 10, LONGEST_RETRY_MS);
  timers.set(
    id,
    clock.after(delayMs, () => watch(id, address, lease)),
  );
}

async function renew(address: unknown, lease: SharedLease): Promise<void> {
  // In this order: see `nextSequence` and `resize`.
  const sentAt = heartbeat.now();
  const sequence = lease.nextSequence();
  const isExtended = await runtime?.engine.extend?.(address, sequence, lease.lengthMs);
  if (isExtended) lease.confirm(sentAt);
  else if (isExtended === false) lease.state = 'gone';
}
