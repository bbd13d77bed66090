import type { Step, Target } from '../../engines/session/index.ts';
import type { Statement } from '../shared/sql-dialect.ts';

/** Where releases of a semaphore's permits are announced: this, and the key of its gate. */
export const BELL = 'holdfast_gate_';

/** Each step as a boolean expression. `call` completes the name of an advisory lock function. */
const EXPRESSIONS: Readonly<Record<Step['action'], (call: string, key: string) => string>> = {
  try: (call) => `pg_try_advisory_lock${call}`,
  unlock: (call) => `pg_advisory_unlock${call}`,
  probe: (call) => `CASE WHEN pg_try_advisory_lock${call} THEN pg_advisory_unlock${call} ELSE false END`,
  // A notification costs a transaction id and a server-wide lock, so none is sent unless somebody has the gate.
  ring: (call, key) =>
    `CASE WHEN ${EXPRESSIONS.probe(call, key)} THEN true ELSE pg_notify('${BELL}' || ${key}, '') IS NULL END`,
};
const ACTIONS = Object.keys(EXPRESSIONS) as Step['action'][];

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

function formOf({ key, mode }: Target): number {
  return (mode === 'shared' ? 2 : 0) + (key.includes(',') ? 1 : 0);
}

function kindOf(step: Step): number {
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
export function stepsStatement(steps: readonly Step[]): Statement {
  const [first] = steps;
  if (first && steps.length === 1)
    return { text: ONE_STEP[kindOf(first)] as string, values: first.key.split(',') };
  const keys = steps.map(({ key }) => key.split(','));
  const columns = [steps.map(kindOf), keys.map(([a]) => a), keys.map(([, b = 0]) => b)];
  return { text: MANY_STEPS, values: columns.map((column) => `{${column}}`) };
}

/** Fails with a lock timeout unless the lock is granted within `waitMs`, which must not be 0. */
export function waitStatement(target: Target, waitMs: number): Statement {
  return { text: WAIT[formOf(target)] as string, values: [waitMs, ...target.key.split(',')] };
}
