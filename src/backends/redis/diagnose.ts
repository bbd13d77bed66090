import type { Finding } from '../../core/contracts.ts';
import { formatMs } from '../../core/duration.ts';
import { withTimeout } from '../../core/retry.ts';
import { majorityOf } from '../../engines/lease/quorum/majority.ts';
import { LazyClient } from '../../kit/lazy-client.ts';
import { Clock } from '../../util/clock.ts';
import { ignore, messageOf } from '../../util/errors.ts';
import type { Client, Command, Send } from './driver/client.ts';
import { ownConnector } from './driver/connection.ts';
import type { Endpoint } from './driver/index.ts';
import { Script } from './driver/script.ts';
import { CHANNEL_PREFIX, PROBE_KEY } from './keys.ts';

type Info = Readonly<Record<string, string | undefined>>;

const LARGEST_SKEW_MS = 1000;
const CHANNEL = `${CHANNEL_PREFIX}probe`;
const GRANT = `ACL SETUSER name ~holdfast:* &${CHANNEL_PREFIX}* +@read +@write +@scripting +@pubsub +@connection +time +info`;
/** Locks work without these: waiters poll, and only `list` fails. */
const DISPENSABLE = ['PUBLISH', 'SUBSCRIBE', 'SCAN'];

/** Tries each command that the scripts use, leaves nothing, and gives the names of those that were denied. */
const TRY_COMMANDS = new Script<string>(`
local key, denied = KEYS[1], {}
for _, command in ipairs({
  { 'TIME' }, { 'TYPE', key }, { 'GET', key }, { 'MGET', key }, { 'PTTL', key }, { 'PERSIST', key },
  { 'ZRANGEBYLEX', key, '-', '+' }, { 'ZREVRANGEBYLEX', key, '+', '-' }, { 'HMGET', key, 'v' },
  { 'ZADD', key, 0, 'v' }, { 'ZREM', key, 'v' }, { 'HSET', key, 'v', 0 }, { 'SET', key, 0, 'PX', 1 },
  { 'PEXPIREAT', key, 1 }, { 'DEL', key }, { 'PUBLISH', ARGV[1], '' },
}) do
  local reply = redis.pcall(unpack(command))
  local failure = type(reply) == 'table' and reply.err or ''
  for _, sign in ipairs({ 'NOPERM', 'ACL', "can't run", "can't access", "can't publish", 'Unknown' }) do
    if string.find(failure, sign, 1, true) then denied[#denied + 1] = command[1]; break end
  end
end
return cjson.encode(table.concat(denied, ' '))
`);

/** Looks for the known hazards on every primary. Where there are several, each finding names its server. */
export async function diagnose(endpoints: readonly Endpoint[], replicas: number): Promise<Finding[]> {
  const clock = new Clock();
  const examineOne = async (endpoint: Endpoint): Promise<Finding[]> => {
    const connection = endpoint.open(clock);
    const findings = connection.use((client) => examine(clock, client, replicas));
    return withTimeout(clock, findings).finally(() => connection.close());
  };
  const [only] = endpoints;
  if (only && endpoints.length === 1) return examineOne(only);

  const results = await Promise.allSettled(endpoints.map(examineOne));
  const reached = results.filter(({ status }) => status === 'fulfilled').length;
  const level = reached >= majorityOf(endpoints.length) ? 'warning' : 'error';
  return results.flatMap((result, index) =>
    about(
      endpoints[index]?.label,
      result.status === 'fulfilled'
        ? result.value
        : [{ check: 'quorum', level, message: messageOf(result.reason), remedy: 'Bring this server back.' }],
    ),
  );
}

async function examine(clock: Clock, client: Client, replicas: number): Promise<Finding[]> {
  const primaries = await client.primaries();
  const findings = await Promise.all(primaries.map((send) => examineServer(send, replicas)));
  return [
    await commands(clock, client, primaries),
    ...findings.flatMap((some, index) => (client.isCluster ? about(`primary ${index + 1}`, some) : some)),
  ];
}

async function examineServer(send: Send, replicas: number): Promise<Finding[]> {
  const ask = (...command: Command): Promise<unknown> => send(command).catch(() => undefined);
  const sentAt = Date.now();
  const [seconds] = ((await ask('time')) ?? []) as string[];
  const clock = seconds === undefined ? [] : [skew(sentAt, Number(seconds) * 1000, Date.now())];
  const text = await ask('info');
  if (text === undefined) {
    const message = 'INFO is denied, so eviction, persistence and replication are unknown';
    return [
      { check: 'settings', level: 'warning', message, remedy: 'Allow INFO, or check them by hand.' },
      ...clock,
    ];
  }
  const info: Info = Object.fromEntries(
    String(text)
      .split('\r\n')
      .map((line) => line.split(':')),
  );
  // A list in one version of the protocol, and a map in the other.
  const fsync = Object.values(Object(await ask('config', 'get', 'appendfsync'))).at(-1);
  return [eviction(info), persistence(info, fsync), replication(info, replicas), ...clock];
}

function eviction({ maxmemory, maxmemory_policy: policy }: Info): Finding {
  const check = 'eviction';
  if (policy === 'noeviction') return { check, level: 'ok', message: 'keys are never evicted' };
  const remedy = 'Set maxmemory-policy to noeviction, or keep locks on a server that is not a cache.';
  return maxmemory === '0'
    ? { check, level: 'warning', message: `${policy} will evict held locks if maxmemory is ever set`, remedy }
    : { check, level: 'error', message: `${policy} evicts held locks when memory is short`, remedy };
}

function persistence({ aof_enabled: isLogged }: Info, fsync: unknown): Finding {
  const check = 'persistence';
  if (isLogged === '1' && fsync === 'always') return { check, level: 'ok', message: 'each write is on disk' };
  return {
    check,
    level: 'warning',
    message:
      isLogged === '1'
        ? `a power cut can forget the newest locks (appendfsync is ${fsync ?? 'unknown'})`
        : 'a restart forgets locks that are still held (appendonly is off)',
    remedy: 'Set appendonly yes and appendfsync always, or keep a failed server down for the longest lease.',
  };
}

function replication({ role, connected_slaves: connected = '0' }: Info, replicas: number): Finding {
  const check = 'replica';
  if (role !== 'master') {
    return { check, level: 'error', message: 'this server is a replica', remedy: 'Connect to the primary.' };
  }
  const message = `this is a primary with ${connected} connected, and a grant waits for ${replicas} of its replicas`;
  if (replicas > Number(connected)) {
    return {
      check,
      level: 'error',
      message,
      remedy: 'Bring the replicas back, or lower the replicas option.',
    };
  }
  if (replicas === Number(connected)) return { check, level: 'ok', message };
  const remedy = `A failover can lose a held lock. Set replicas=${connected}, or check fencing tokens.`;
  return { check, level: 'warning', message, remedy };
}

/** `serverMs` has been rounded down to a second, and was read between the other two. */
function skew(sentAt: number, serverMs: number, answeredAt: number): Finding {
  const skewMs = Math.max(serverMs - answeredAt, sentAt - serverMs - 1000);
  if (skewMs <= LARGEST_SKEW_MS)
    return { check: 'clock', level: 'ok', message: "the server's clock agrees with ours" };
  return {
    check: 'clock',
    level: 'warning',
    message: `the server's clock and ours are ${formatMs(skewMs)} apart`,
    remedy:
      "Run NTP on both. Skew is harmless, but a step of the server's clock shortens or lengthens every lease.",
  };
}

async function commands(clock: Clock, client: Client, [send]: readonly Send[]): Promise<Finding> {
  const unlessDenied = (name: string, tried: Promise<unknown>): Promise<unknown> =>
    tried.catch((error: unknown) =>
      /^NOPERM|unknown command/.test(messageOf(error)) ? name : Promise.reject(error),
    );
  const subscriber = new LazyClient(
    ownConnector(() => client.duplicate(true)),
    clock,
  );
  const subscribed = subscriber.use((own) =>
    unlessDenied('SUBSCRIBE', own.subscribe(CHANNEL, ignore).then(ignore)),
  );
  const results = await Promise.all([
    unlessDenied('EVALSHA EVAL', TRY_COMMANDS.run(client, [PROBE_KEY], [CHANNEL])),
    send && unlessDenied('SCAN', send(['scan', '0', 'count', '1']).then(ignore)),
    subscribed.finally(() => subscriber.close()),
  ]);
  const denied = results.filter(Boolean).flatMap((names) => String(names).split(' '));
  if (denied.length === 0) return { check: 'commands', level: 'ok', message: 'every command is allowed' };
  return {
    check: 'commands',
    level: denied.every((name) => DISPENSABLE.includes(name)) ? 'warning' : 'error',
    message: `this user is denied ${denied.join(', ')}`,
    remedy: GRANT.replace('~', () => `~${client.prefix}`),
  };
}

function about(server: string | undefined, findings: readonly Finding[]): Finding[] {
  return findings.map((finding) => ({ ...finding, message: `${server}: ${finding.message}` }));
}
