import type { Finding, Place, Setup } from '../../core/contracts.ts';
import { majorityOf } from '../../engines/lease/quorum/majority.ts';
import { checkClock, checkParams } from '../../kit/doctor.ts';
import { withConnection } from '../../kit/lazy-client.ts';
import { Clock } from '../../util/clock.ts';
import { ignore, messageOf } from '../../util/errors.ts';
import type { Client, Command, OwnClient, Send } from './driver/client.ts';
import { ownConnector } from './driver/connectors.ts';
import type { Endpoint, RedisAccess } from './endpoint.ts';
import { CHANNEL_PREFIX, KEY_PREFIX, PROBE_KEY } from './keys.ts';
import { Script } from './script.ts';
import type { RedisConfig } from './settings.ts';

type Info = Readonly<Record<string, string | undefined>>;

const CHANNEL = `${CHANNEL_PREFIX}probe`;
const GRANT = `ACL SETUSER name ~${KEY_PREFIX}* &${CHANNEL_PREFIX}* +@read +@write +@scripting +@pubsub +@connection +time +info`;
/** Locks work without these: waiters poll, and only `list` fails. */
const DISPENSABLE = ['PUBLISH', 'SUBSCRIBE', 'SCAN'];

/** Tries each command that the scripts use, leaves nothing, and returns the names of those that were denied. */
const TRY_COMMANDS = new Script<{ readonly denied: string }>(`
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
return cjson.encode({ denied = table.concat(denied, ' ') })
`);

/** What `holdfast doctor` needs. Redis has no schema to make. */
export function setupOf({ endpoints, replicas }: RedisAccess, config: RedisConfig): Setup {
  return {
    locate: () => locate(endpoints),
    diagnose: async () => [...checkParams(config), ...(await diagnose(endpoints, replicas))],
  };
}

async function locate(endpoints: readonly Endpoint[]): Promise<Place> {
  const places = await Promise.all(endpoints.map((one) => one.place ?? withClient(one, askPlace)));
  const server = places.flatMap((place) => place.server ?? []).join(',') || undefined;
  return { ...places[0], server, engine: 'lease' };
}

/** A user's client may have been moved by `SELECT`, so the server is asked. Not every server will say. */
async function askPlace(client: Client): Promise<Omit<Place, 'engine'>> {
  const ask = (send: Send): Promise<string> => send(['client', 'info']).then(String, () => '');
  const answers = await Promise.all((await client.primaries()).map(ask));
  const servers = answers.flatMap((answer) => / laddr=(\S+)/.exec(answer)?.[1] ?? []);
  return {
    server: servers.sort().join(',') || undefined,
    database: / db=(\d+)/.exec(answers[0] ?? '')?.[1],
    folder: client.prefix + KEY_PREFIX,
  };
}

/** Looks for the known hazards on every primary. Where there are several, each finding names its server. */
async function diagnose(endpoints: readonly Endpoint[], replicas: number): Promise<Finding[]> {
  const check = (endpoint: Endpoint): Promise<Finding[]> =>
    withClient(endpoint, (client) => checkEndpoint(client, replicas));
  const [only] = endpoints;
  if (only && endpoints.length === 1) return check(only);

  const results = await Promise.allSettled(endpoints.map(check));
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

function withClient<T>(endpoint: Endpoint, job: (client: Client) => Promise<T>): Promise<T> {
  return withConnection(endpoint.connector(new Clock()), (connection) => connection.use(job));
}

async function checkEndpoint(client: Client, replicas: number): Promise<Finding[]> {
  const primaries = await client.primaries();
  const findings = await Promise.all(primaries.map((send) => checkServer(send, replicas)));
  return [
    await checkCommands(client, primaries),
    ...findings.flatMap((some, index) => (primaries.length > 1 ? about(`primary ${index + 1}`, some) : some)),
  ];
}

async function checkServer(send: Send, replicas: number): Promise<Finding[]> {
  const ask = (...command: Command): Promise<unknown> => send(command).catch(() => undefined);
  const serverNow = async (): Promise<number> => Number(((await send(['time'])) as unknown[])[0]) * 1000;
  // If TIME is denied, the check of the commands says so.
  const clock = await checkClock(serverNow, 1000).then(
    (finding) => [finding],
    () => [],
  );
  const text = await ask('info');
  if (text === undefined) {
    const message = 'INFO is denied, so eviction, persistence and replication are unknown';
    return [
      { check: 'settings', level: 'warning', message, remedy: 'Allow INFO, or check them by hand.' },
      ...clock,
    ];
  }
  const lines = String(text).split(/\r?\n/);
  const info: Info = Object.fromEntries(lines.map((line) => line.split(':')));
  // A list in RESP2, and a map in RESP3.
  const fsync = Object.values(Object(await ask('config', 'get', 'appendfsync'))).at(-1);
  return [checkEviction(info), checkPersistence(info, fsync), checkReplication(info, replicas), ...clock];
}

function checkEviction({ maxmemory, maxmemory_policy: policy }: Info): Finding {
  const check = 'eviction';
  if (policy === 'noeviction') return { check, level: 'ok', message: 'keys are never evicted' };
  const remedy = 'Set maxmemory-policy to noeviction, or keep locks on a server that is not a cache.';
  // Some hosted services leave it out of INFO.
  if (!policy)
    return { check, level: 'warning', message: 'the server does not show its eviction policy', remedy };
  return maxmemory === '0'
    ? { check, level: 'warning', message: `${policy} will evict held locks if maxmemory is ever set`, remedy }
    : { check, level: 'error', message: `${policy} evicts held locks when memory is short`, remedy };
}

function checkPersistence({ aof_enabled: isLogged }: Info, fsync: unknown): Finding {
  const check = 'persistence';
  if (isLogged === '1' && fsync === 'always') return { check, level: 'ok', message: 'each write is on disk' };
  if (isLogged === undefined)
    return { check, level: 'warning', message: 'the server does not show whether a restart keeps locks' };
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

function checkReplication({ role, connected_slaves: connected = '0' }: Info, replicas: number): Finding {
  const check = 'replica';
  if (role === 'slave') {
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

async function checkCommands(client: Client, [send]: readonly Send[]): Promise<Finding> {
  const results = await Promise.all([
    orDenied(
      'EVALSHA EVAL',
      TRY_COMMANDS.run(client, [PROBE_KEY], [CHANNEL]).then(({ reply }) => reply.denied),
    ),
    send && orDenied('SCAN', send(['scan', '0', 'count', '1']).then(ignore)),
    client.duplicateNode?.().then(trySubscribing),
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

function trySubscribing(subscriber: OwnClient): Promise<unknown> {
  return withConnection(
    ownConnector(() => subscriber),
    (connection) =>
      connection.use(() => orDenied('SUBSCRIBE', subscriber.subscribe(CHANNEL, ignore).then(ignore))),
  );
}

/** Resolves with `names` if the server denies the attempt. */
function orDenied(names: string, attempt: Promise<unknown>): Promise<unknown> {
  return attempt.catch((error: unknown) =>
    /^NOPERM|unknown command/.test(messageOf(error)) ? names : Promise.reject(error),
  );
}

function about(server: string | undefined, findings: readonly Finding[]): Finding[] {
  return findings.map((finding) => ({ ...finding, message: `${server}: ${finding.message}` }));
}
