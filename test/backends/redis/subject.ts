import { fileURLToPath } from 'node:url';
import { redisKey } from '../../../src/backends/redis/keys.ts';
import { type Space, toResource } from '../../../src/core/names.ts';
import type { Held } from '../../../src/index.ts';
import type { Subject } from '../../../src/testing/index.ts';
import { until } from '../../../src/testing/rig/expect.ts';
import type { Redis } from '../../support/servers/redis.ts';
import { LEASE } from '../../support/traits.ts';

/** The module that opens the user's own clients. */
export const CLIENTS = fileURLToPath(new URL('clients.ts', import.meta.url));

/** What every set-up but a quorum has in common. `nodes` are the primaries, where the test started them. */
export function subject(name: string, url: string, nodes?: Redis[]): Subject {
  return {
    name,
    url,
    engine: 'lease',
    capabilities: LEASE,
    remains: nodes && (() => keysOn(nodes)),
  };
}

export async function keysOn(nodes: Redis[]): Promise<string[]> {
  return (await Promise.all(nodes.map((node) => node.command('KEYS', '*')))).flat() as string[];
}

/** A short run through each driver: as the user's own client with a prefix, and as the one behind a URL. */
export function otherDrivers(name: string, url: string, nodes: Redis[]): Subject[] {
  const short = (how: string, query: string) => ({
    ...subject(`${name} through ${how}`, `${url}${url.includes('?') ? '&' : '?'}${query}`, nodes),
    short: true,
  });
  return [
    short('a URL and the redis package', 'driver=redis'),
    ...['ioredis', 'ioredis5', 'redis'].map((client) => ({
      ...short(`the user's ${client}`, `client=${client}&keyPrefix=app[*]:`),
      module: CLIENTS,
    })),
  ];
}

export function keyOf(name: string, space: Space = 'lock'): string {
  return redisKey(toResource(name, '', space).key);
}

/** Renews a hold through a spell in which the server is unavailable. Any other error fails the test. */
export function renews(held: Held): Promise<void> {
  const renew = () =>
    held.renew().then(
      () => true,
      (error) => (error.transient ? false : Promise.reject(error)),
    );
  return until('it is renewed', renew);
}
