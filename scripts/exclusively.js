import { createHash } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';

/**
 * Runs `work` in one process at a time. This is needed before holdfast itself is built, so the lock is a UDP
 * port on loopback, which dies with its holder. Two names may share a port: never nest these calls.
 */
export async function exclusively(name, work) {
  const port = 19_000 + (createHash('sha256').update(name).digest().readUInt16BE() % 1000);
  for (;;) {
    const lock = createSocket('udp4');
    try {
      await once(lock.bind(port, '127.0.0.1'), 'listening');
      return await work();
    } catch (error) {
      if (error.code !== 'EADDRINUSE') throw error;
    } finally {
      lock.close();
    }
    await sleep(200);
  }
}
