import { randomInt } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer } from 'node:net';

export const HOST = '127.0.0.1';

/**
 * A loopback TCP port that stays ours for as long as this process lives, even while its server is down.
 * It lies below the range that the kernel gives to outgoing connections, and we hold the UDP port of the same
 * number, which keeps other test processes away from it.
 */
export async function freePort(): Promise<number> {
  for (;;) {
    const port = randomInt(20_000, 32_000);
    const claim = createSocket('udp4');
    try {
      await once(claim.bind(port, HOST), 'listening');
      const trial = createServer().listen(port, HOST);
      await once(trial, 'listening');
      await once(trial.close(), 'close');
      claim.unref();
      return port;
    } catch (error) {
      claim.close();
      if ((error as NodeJS.ErrnoException).code !== 'EADDRINUSE') throw error;
    }
  }
}

export function freePorts(count: number): Promise<number[]> {
  return Promise.all(Array.from({ length: count }, freePort));
}
