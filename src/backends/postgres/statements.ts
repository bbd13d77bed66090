import type { LockCommand, ServerLock } from '../../engines/session/index.ts';
import type { Statement } from '../../kit/sql/dialect.ts';

/** Where releases of a semaphore's permits are announced: this, and the key of its gate. */
export const BELL = 'holdfast_gate_';

/** The view splits a key into two unsigned halves, and `objsubid` tells a bigint from a pair. */
export const ADVISORY_LOCKS = `SELECT pid, granted, mode, whole,
    coalesce(whole::text, classid::int4 || ',' || objid::int4) AS key
  FROM pg_locks, LATERAL (SELECT CASE objsubid WHEN 1 THEN classid::int8 << 32 | objid::int8 END) AS _ (whole)
  WHERE locktype = 'advisory' AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`;

/** Each step as a boolean expression. `call` completes the name of an advisory lock function. */
const EXPRESSIONS: Readonly<Record<LockCommand['action'], (call: string, key: string) => string>> = {
  try: (call) => `pg_try_advisory_lock${call}`,
  unlock: (call) => `pg_advisory_unlock${call}`,
  probe: (call) => `CASE WHEN pg_try_advisory_lock${call} THEN pg_advisory_unlock${call} ELSE false END`,
  // A notification costs a transaction id and a server-wide lock, so none is sent unless somebody has the gate.
  notify: (call, key) =>
    `CASE WHEN ${EXPRESSIONS.probe(call, key)} THEN true ELSE pg_notify('${BELL}' || ${key}, '') IS NULL END`,
};
const ACTIONS = Object.keys(EXPRESSIONS) as LockCommand['action'][];

/** The four forms of each function, in the order of `formOf`, for a key in `first` or a pair in both. */
function calls(first: string, second: string): string[] {
  return ['', '_shared'].flatMap((mode) => [
    `${mode}(${first}::int8)`,
    `${mode}(${first}::int4, ${second}::int4)`,
  ]);
}

/** Every kind of step, in the order of `kindOf`. */
function expressions(first: string, second: string): string[] {
  return ACTIONS.flatMap((action) => calls(first, second).map((call) => EXPRESSIONS[action](call, first)));
}

function formOf({ key, mode }: ServerLock): number {
  return (mode === 'shared' ? 2 : 0) + (key.includes(',') ? 1 : 0);
}

function kindOf(step: LockCommand): number {
  return ACTIONS.indexOf(step.action) * 4 + formOf(step);
}

const ONE_STEP = expressions('$1', '$2').map((expression) => `SELECT ${expression}`);
const MANY_STEPS = `SELECT array_to_string(ARRAY(SELECT CASE kind
  ${expressions('a', 'b')
    .map((expression, kind) => `WHEN ${kind} THEN ${expression}`)
    .join('\n  ')}
  END FROM unnest($1::int4[], $2::int8[], $3::int4[]) AS step (kind, a, b)), '')`;
/** The setting is made before the lock is asked for, and ends with the statement. */
const WAIT = calls('$2', '$3').map(
  (call) => `SELECT set_config('lock_timeout', $1, true), pg_advisory_lock${call}`,
);

/** Takes the steps in order. Its one value has a `t` or an `f` for each. */
export function stepsStatement(steps: readonly LockCommand[]): Statement {
  const [first] = steps;
  if (first && steps.length === 1)
    return { text: ONE_STEP[kindOf(first)] as string, values: first.key.split(',') };
  const seconds: string[] = [];
  const firsts = steps.map(({ key }) => {
    const comma = key.indexOf(',');
    seconds.push(comma < 0 ? '0' : key.slice(comma + 1));
    return comma < 0 ? key : key.slice(0, comma);
  });
  return { text: MANY_STEPS, values: [`{${steps.map(kindOf)}}`, `{${firsts}}`, `{${seconds}}`] };
}

/** Fails with a lock timeout unless the lock is granted within `waitMs`, which must not be 0. */
export function waitStatement(target: ServerLock, waitMs: number): Statement {
  return { text: WAIT[formOf(target)] as string, values: [waitMs, ...target.key.split(',')] };
}

/**
 * Asks for a lock with a moment's wait, which unlike a try goes ahead of the waiters whom the session is holding up.
 * The block always rolls back, so the transaction around it neither fails nor keeps the setting. A lock stays.
 */
export function grabStatement(target: ServerLock): Statement {
  const [first, second] = target.key.split(',').map((part) => `(${part})`);
  const call = calls(`${first}`, `${second}`)[formOf(target)];
  return {
    text: `DO $$ BEGIN SET LOCAL lock_timeout = 1; PERFORM pg_advisory_lock${call}; RAISE lock_not_available;
           EXCEPTION WHEN lock_not_available THEN END $$`,
  };
}

/** Says whether this session has the lock in that mode. */
export function holdsStatement({ key, mode }: ServerLock): Statement {
  return {
    text: `SELECT EXISTS (SELECT FROM (${ADVISORY_LOCKS}) AS advisory
           WHERE pid = pg_backend_pid() AND key = $1 AND mode = $2)`,
    values: [key, mode === 'shared' ? 'ShareLock' : 'ExclusiveLock'],
  };
}
