import { parseArgs } from 'node:util';

export const BACKENDS = {
  redis: 'Redis',
  postgres: 'PostgreSQL',
  mysql: 'MySQL',
  'postgres-lease': 'PostgreSQL leases',
  'mysql-lease': 'MySQL leases',
  file: 'Files',
  dynamodb: 'DynamoDB',
  mongodb: 'MongoDB',
  etcd: 'etcd',
  zookeeper: 'ZooKeeper',
};

export type Backend = keyof typeof BACKENDS;

const GROUPS = {
  compare: ['solo', 'wide', 'hand-off', 'crowd', 'relay'],
  overload: ['burst', 'stall'],
  command: ['start-up'],
  growth: ['held', 'connections', 'waiters', 'queue', 'idle'],
  cost: ['requests', 'wake-ups', 'consume'],
} as const;

const BY_DEFAULT = ['compare', 'overload', 'command'];

export type PartName = (typeof GROUPS)[keyof typeof GROUPS][number];

const USAGE = `Usage: npm run bench -- [WORD...] [--rounds N] [--long | --quick] [--cpu-prof] [--write]

Words choose back ends and parts, as in "redis wide". By default: ${BY_DEFAULT.join(' ')}.
  back ends  ${Object.keys(BACKENDS).join(' ')}
${Object.entries(GROUPS)
  .map(([group, parts]) => `  ${group.padEnd(9)}  ${parts.join(' ')}`)
  .join('\n')}

  --rounds N  How many times to take each timed figure
  --long      Three times the rounds, and three times the warm-up
  --quick     Tiny runs that only show that the benchmark works
  --cpu-prof  Write a CPU profile of each of holdfast's processes
  --write     After the default run, rewrite the figures and the chart in docs/`;

export function refuse(problem: string): never {
  console.error(`${problem}\n\n${USAGE}`);
  process.exit(64);
}

function parse() {
  const flag = { type: 'boolean' } as const;
  const options = {
    rounds: { type: 'string' },
    long: flag,
    quick: flag,
    'cpu-prof': flag,
    write: flag,
    help: flag,
  } as const;
  try {
    return parseArgs({ options, allowPositionals: true });
  } catch (error) {
    return refuse(error.message);
  }
}

const { values, positionals: words } = parse();
const backends = words.filter((word) => Object.hasOwn(BACKENDS, word));
const named = words.filter((word) => !backends.includes(word));
const parts = (named.length > 0 ? named : BY_DEFAULT).flatMap((word) =>
  Object.hasOwn(GROUPS, word) ? GROUPS[word] : word,
);

if (values.help) {
  console.log(USAGE);
  process.exit(0);
}
const unknown = parts.find((part) => !Object.values(GROUPS).flat().includes(part));
if (unknown !== undefined) refuse(`There is no back end or part named ${JSON.stringify(unknown)}.`);
if (values.rounds !== undefined && !/^[1-9]\d*$/.test(values.rounds))
  refuse('--rounds needs a number above 0.');
if (values.write && (words.length > 0 || values.quick || values['cpu-prof']))
  refuse('--write needs the default run: no words, --quick or --cpu-prof.');

export const settings = { quick: values.quick, cpuProf: values['cpu-prof'], write: values.write };

const effort = values.long ? 3 : 1;

export function wanted(part: PartName, backend: Backend): boolean {
  return parts.includes(part) && (backends.length === 0 || backends.includes(backend));
}

export function rounds(usual: number): number {
  return Number(values.rounds ?? (values.quick ? 1 : usual * effort));
}

export function warmUp(usualMs: number): number {
  return scaled(usualMs * effort);
}

/** A size or a duration, cut to a tenth in a quick run. */
export function scaled(full: number): number {
  return values.quick ? full / 10 : full;
}
