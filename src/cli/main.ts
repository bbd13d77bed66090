import { messageOf } from '../util/errors.ts';
import { keepAlive } from '../util/keep-alive.ts';
import { nearest, quote } from '../util/text.ts';
import { type Command, columns } from './command.ts';
import { STATUS, statusOfError, usage } from './exit.ts';
import { print, say } from './output.ts';

type Entry = readonly [summary: string, load: () => Promise<{ command: Command }>];

/** Each is loaded only when asked for, which keeps start-up short. */
const COMMANDS: Readonly<Record<string, Entry>> = {
  run: ['run a command while holding a lock', () => import('./commands/run.ts')],
  acquire: [
    'take a lease that outlives this process, and print its id',
    () => import('./commands/acquire.ts'),
  ],
  renew: ['extend a lease', () => import('./commands/renew.ts')],
  release: ["release a lease, or end somebody else's hold", () => import('./commands/release.ts')],
  list: ['list the locks in use', () => import('./commands/list.ts')],
  show: ['show who holds a lock', () => import('./commands/show.ts')],
  doctor: ['check that locks are safe on a back end', () => import('./commands/doctor.ts')],
  schema: ['print the tables that a back end needs', () => import('./commands/schema.ts')],
  init: ['make the tables that a back end needs', () => import('./commands/init.ts')],
  withlock: ["stand in for the advisory-lock package's withlock", () => import('./commands/withlock.ts')],
  awsflock: ['stand in for awsflock, on DynamoDB', () => import('./commands/awsflock/index.ts')],
};

function overview(): string[] {
  return [
    'Usage: holdfast COMMAND [OPTIONS]',
    '',
    'Distributed locks on the database you already run.',
    '',
    '  holdfast run migrate --url postgres://db/app -- ./migrate.sh',
    '',
    'Commands:',
    ...columns(Object.entries(COMMANDS).map(([name, [summary]]) => [name, summary])),
    '',
    'Locks live at --url, else at $HOLDFAST_URL, else in files on this machine.',
    'See holdfast COMMAND --help for more, and holdfast --version for the version.',
  ];
}

async function version(): Promise<string[]> {
  const { createRequire } = await import('node:module');
  return [createRequire(import.meta.url)('holdfast/package.json').version];
}

async function dispatch([name, ...args]: string[]): Promise<number> {
  if (name === undefined) throw usage('a command is missing, such as run or list; see holdfast --help');
  if (name === 'help' && args[0]) return dispatch([args[0], '--help']);
  if (/^(help|--help|-h)$/.test(name)) return print(overview()).then(() => STATUS.ok);
  if (/^(version|--version|-[vV])$/.test(name)) return print(await version()).then(() => STATUS.ok);
  const entry = Object.hasOwn(COMMANDS, name) ? COMMANDS[name] : undefined;
  if (entry) return (await entry[1]()).command(args);
  if (name.startsWith('-')) throw usage('the command comes before its options; see holdfast --help');
  const guess = nearest(name, Object.keys(COMMANDS));
  throw usage(
    `unknown command ${quote(name)}; ${guess ? `did you mean "${guess}"?` : 'see holdfast --help'}`,
  );
}

async function report(error: unknown): Promise<number> {
  const status = statusOfError(error);
  const message = messageOf(error);
  if (message) await say(status === STATUS.internal ? `unexpected error: ${message}` : message);
  return status;
}

// Exit explicitly: our own sockets do not keep the process alive, and some drivers' do even after closing.
void keepAlive.during(dispatch(process.argv.slice(2)).catch(report)).then((status) => process.exit(status));
