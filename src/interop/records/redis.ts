import type { RedisConnection } from '../../backends/redis/connection.ts';
import { connectionTo, type RedisAccess } from '../../backends/redis/endpoint.ts';
import { Script } from '../../backends/redis/script.ts';
import type { ForeignLease, Format, Records } from '../format.ts';
import { quorum } from './quorum.ts';

/** `pcall` makes a key of another type, which is some other kind of lock, count as busy. */
const MUTEX = new Script<boolean>(`
local step, id, leaseMs = ARGV[1], ARGV[2], ARGV[3]
local holder = redis.pcall('GET', KEYS[1])
if holder ~= id and (holder or step ~= 'take') then return 'false' end
if step == 'drop' then redis.call('DEL', KEYS[1]) else redis.call('SET', KEYS[1], id, 'PX', leaseMs) end
return 'true'`);

/** The usual Redis mutex: a string that holds its owner's id, and expires. */
export function redisMutex(prefix = ''): Format<RedisAccess> {
  return {
    key: (name) => prefix + name,
    records({ endpoints, replicas }, context) {
      const servers = endpoints.map((endpoint) => server(connectionTo(endpoint, context.clock), replicas));
      return servers.length > 1 ? quorum(servers, context) : (servers[0] as Records);
    },
  };
}

function server(connection: RedisConnection, replicas: number): Records {
  const run = (step: string, confirmations: number) => (lease: ForeignLease) =>
    connection.use(async (client) => {
      const args = [step, lease.id, `${lease.leaseMs}`];
      const { reply, shortfall } = await MUTEX.run(client, [lease.key], args, confirmations);
      if (reply && shortfall) throw shortfall;
      return reply;
    });
  return {
    ready: () => connection.use((client) => client.send(['ping'])),
    take: run('take', replicas),
    renew: run('renew', replicas),
    drop: run('drop', 0),
    close: () => connection.close(),
  };
}
