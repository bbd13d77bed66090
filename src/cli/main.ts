import { basename } from 'node:path';
import { messageOf } from '../util/errors.ts';
import { keepAlive } from '../util/keep-alive.ts';
import { nearest, quote } from '../util/text.ts';
import { columns } from './command.ts';
import { COMMANDS } from './commands/index.ts';
import { STATUS, statusOfError, usage } from './exit.ts';
import { captureWarnings } from './log.ts';
import { print, say } from './output.ts';

/** Called through a link with one of these names, holdfast acts as that tool. */
const TOOLS = ['flock', 'withlock', 'awsflock'];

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
    'The back end is --url or $HOLDFAST_URL. The default is files on this machine.',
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

const [, calledAs = '', ...given] = process.argv;
const args = TOOLS.includes(basename(calledAs)) ? [basename(calledAs), ...given] : given;
captureWarnings();
// Exit explicitly: our own sockets do not keep the process alive, and some drivers' do even after closing.
void keepAlive.during(dispatch(args).catch(report)).then((status) => process.exit(status));
