// The SQL of session locks. https://www.postgresql.org/docs/current/functions-admin.html#FUNCTIONS-ADVISORY-LOCKS

import type { LockCommand, ServerLock } from '../../engines/session/index.ts';
import type { Statement } from '../../kit/sql/dialect.ts';

/** Releases of a semaphore's permits are announced on this channel, followed by the key of its gate. */
export const GATE_CHANNEL = 'holdfast_gate_';

/**
 * The server splits a key into two unsigned halves, and `objsubid` tells a bigint from a pair. This reads the function
 * behind `pg_locks`, since some hosts revoke the view. https://www.postgresql.org/docs/current/view-pg-locks.html
 */
export const ADVISORY_LOCKS = `SELECT pid, granted, mode, whole,
    coalesce(whole::text, classid::int4 || ',' || objid::int4) AS key
  FROM pg_lock_status(), LATERAL (SELECT CASE objsubid WHEN 1 THEN classid::int8 << 32 | objid::int8 END) AS _ (whole)
  WHERE locktype = 'advisory' AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`;

/** Each action as a boolean expression. `call` completes the name of an advisory lock function. */
const EXPRESSIONS: Readonly<Record<LockCommand['action'], (call: string, key: string) => string>> = {
  try: (call) => `pg_try_advisory_lock${call}`,
  unlock: (call) => `pg_advisory_unlock${call}`,
  probe: (call) => `CASE WHEN pg_try_advisory_lock${call} THEN pg_advisory_unlock${call} ELSE false END`,
  // A notification costs a transaction id and a server-wide lock, so none is sent unless somebody has the gate.
  notify: (call, key) =>
    `CASE WHEN ${EXPRESSIONS.probe(call, key)} THEN true ELSE pg_notify('${GATE_CHANNEL}' || ${key}, '') IS NULL END`,
};
const ACTIONS = Object.keys(EXPRESSIONS) as LockCommand['action'][];

/** The four forms of each function, in the order of `formOf`, for a key in `first` or a pair in both. */
function calls(first: string, second: string): string[] {
  return ['', '_shared'].flatMap((mode) => [
    `${mode}(${first}::int8)`,
    `${mode}(${first}::int4, ${second}::int4)`,
  ]);
}

/** Every kind of command, in the order of `kindOf`. */
function expressions(first: string, second: string): string[] {
  return ACTIONS.flatMap((action) => calls(first, second).map((call) => EXPRESSIONS[action](call, first)));
}

function formOf({ key, mode }: Pick<ServerLock, 'key' | 'mode'>): number {
  return (mode === 'shared' ? 2 : 0) + (key.includes(',') ? 1 : 0);
}

function kindOf(command: LockCommand): number {
  return ACTIONS.indexOf(command.action) * 4 + formOf(command);
}

const ONE_COMMAND = expressions('$1', '$2').map((expression) => `SELECT ${expression}`);
const MANY_COMMANDS = `SELECT array_to_string(ARRAY(SELECT CASE kind
  ${expressions('a', 'b')
    .map((expression, kind) => `WHEN ${kind} THEN ${expression}`)
    .join('\n  ')}
  END FROM unnest($1::int4[], $2::int8[], $3::int4[]) AS command (kind, a, b)), '')`;
/** For the usual batch. The server sets up every branch of a statement each time, which costs more than 30 locks do. */
const UNLOCKS_THEN_TRIES = `SELECT array_to_string(ARRAY(SELECT
  CASE WHEN place <= $2::int8 THEN pg_advisory_unlock(key) ELSE pg_try_advisory_lock(key) END
  FROM unnest($1::int8[]) WITH ORDINALITY AS command (key, place)), '')`;
/** The setting is made before the lock is asked for, and ends with the statement. */
const WAIT = calls('$2', '$3').map(
  (call) => `SELECT set_config('lock_timeout', $1, true), pg_advisory_lock${call}`,
);

/** Runs the commands in order. Its one value has a `t` or an `f` for each. */
export function batchStatement(commands: readonly LockCommand[]): Statement {
  const first = commands[0];
  if (first && commands.length === 1) {
    const { key } = first;
    return { text: ONE_COMMAND[kindOf(first)] as string, values: key.includes(',') ? key.split(',') : [key] };
  }
  return unlocksThenTries(commands) ?? anyCommands(commands);
}

/** Returns nothing unless the commands are unlocks and then tries, all of exclusive locks with one key. */
function unlocksThenTries(commands: readonly LockCommand[]): Statement | undefined {
  const keys: string[] = [];
  let unlocks = 0;
  for (const command of commands) {
    if (formOf(command) !== 0) return undefined;
    if (command.action === 'unlock' && unlocks === keys.length) unlocks++;
    else if (command.action !== 'try') return undefined;
    keys.push(command.key);
  }
  return { text: UNLOCKS_THEN_TRIES, values: [`{${keys.join()}}`, unlocks] };
}

function anyCommands(commands: readonly LockCommand[]): Statement {
  const seconds: string[] = [];
  const firsts = commands.map(({ key }) => {
    const comma = key.indexOf(',');
    seconds.push(comma < 0 ? '0' : key.slice(comma + 1));
    return comma < 0 ? key : key.slice(0, comma);
  });
  return { text: MANY_COMMANDS, values: [`{${commands.map(kindOf)}}`, `{${firsts}}`, `{${seconds}}`] };
}

/** Fails with a lock timeout unless the lock is granted within `waitMs`, which must not be 0. */
export function waitStatement(lock: ServerLock, waitMs: number): Statement {
  return { text: WAIT[formOf(lock)] as string, values: [waitMs, ...lock.key.split(',')] };
}

/**
 * Unlocks a lock that may not be held. A plain unlock would then make the server log a warning. A try that fails
 * shows cheaply that the session does not have it, so the lock table is read only if the try succeeds.
 */
export function unlockIfHeldStatement(lock: ServerLock): Statement {
  const call = callOf(lock);
  return {
    text: `SELECT CASE WHEN NOT pg_try_advisory_lock${call} THEN false WHEN NOT pg_advisory_unlock${call} THEN false
           WHEN ${isHeld(lock)} THEN pg_advisory_unlock${call} END`,
  };
}

/**
 * Asks for a lock with a wait of 1 ms, which unlike a try goes ahead of the waiters whom the session is holding up.
 * The block always rolls back, so the transaction around it neither fails nor keeps the setting. A lock stays.
 */
export function briefWaitStatement(lock: ServerLock): Statement {
  return {
    text: `DO $$ BEGIN SET LOCAL lock_timeout = 1; PERFORM pg_advisory_lock${callOf(lock)}; RAISE lock_not_available;
           EXCEPTION WHEN lock_not_available THEN END $$`,
  };
}

/** An expression that says whether this session has the lock in that mode. */
export function isHeld({ key, mode }: Pick<ServerLock, 'key' | 'mode'>): string {
  return `EXISTS (SELECT FROM (${ADVISORY_LOCKS}) AS advisory
    WHERE pid = pg_backend_pid() AND key = '${key}' AND mode = '${mode === 'shared' ? 'Share' : 'Exclusive'}Lock')`;
}

/** A key is only integers, so it is safe in the text of a statement. */
function callOf(lock: ServerLock): string {
  const [first, second] = lock.key.split(',');
  return calls(`'${first}'`, `'${second}'`)[formOf(lock)] as string;
}
