import { statSync } from 'node:fs';
import { basename, delimiter, join, resolve } from 'node:path';
import { quote } from '../../util/text.ts';
import { Exit, STATUS } from '../exit.ts';
import { Child } from './child.ts';

const RUNNABLE = /\.(com|exe|bat|cmd)$/i;
const BATCH = /\.(bat|cmd)$/i;
/** The most that cmd.exe takes. */
const LONGEST_LINE = 8191;
const LINE_VARIABLE = 'HOLDFAST_BATCH_LINE';

/** Returns the path if cmd.exe would take this name for a batch file, as it does `npm`. Node finds only programs. */
export function findBatchFile(file: string): string | undefined {
  const { PATH = '', PATHEXT = '.COM;.EXE;.BAT;.CMD', NoDefaultCurrentDirectoryInExePath } = process.env;
  const onPath = PATH.replaceAll('"', '').split(delimiter).filter(Boolean);
  const here = NoDefaultCurrentDirectoryInExePath === undefined ? ['.'] : [];
  const folders = basename(file) === file ? [...here, ...onPath] : ['.'];
  const suffixes = RUNNABLE.test(file) ? [''] : PATHEXT.split(';').filter((ext) => RUNNABLE.test(ext));
  const path = folders
    .flatMap((folder) => suffixes.map((suffix) => resolve(folder, file + suffix)))
    .find(isFile);
  return path && BATCH.test(path) ? path : undefined;
}

function isFile(path: string): boolean {
  try {
    return statSync(path).isFile();
  } catch {
    return false;
  }
}

/**
 * Only cmd.exe can run a batch file, and it reads its arguments as code. Quotes disarm all but `%`, so the line is
 * passed in a variable, whose value is not expanded again. `/v:off` disarms `!`, and `/d` skips AutoRun commands.
 * @see https://learn.microsoft.com/windows-server/administration/windows-commands/cmd
 */
export function startBatchFile(path: string, args: readonly string[], env: NodeJS.ProcessEnv): Child {
  const line = [`"${path}"`, ...args.map(quoteArgument)].join(' ');
  const refuse = (reason: string): Exit => new Exit(STATUS.cannotRun, `cannot run ${quote(path)}: ${reason}`);
  if (/[\r\n]/.test(line)) throw refuse('a batch file cannot take an argument with a line break');
  if (line.length > LONGEST_LINE)
    throw refuse(`a batch file's command line ends at ${LONGEST_LINE} characters`);
  const cmd = { file: systemProgram('cmd.exe'), args: ['/d', '/v:off', '/c', `%${LINE_VARIABLE}%`] };
  return new Child(cmd, { ...env, [LINE_VARIABLE]: line }, false);
}

/** Quotes for cmd.exe, and for the program to which the batch file passes it on. A plain word stays as it is. */
function quoteArgument(arg: string): string {
  if (/^[\w@+:./\\-]+$/.test(arg)) return arg;
  return `"${arg.replace(/(\\+)("|$)/g, '$1$1$2').replaceAll('"', '""')}"`;
}

/** A bare name would be looked for in the working folder first. */
export function systemProgram(name: string): string {
  return join(process.env.SystemRoot ?? 'C:\\Windows', 'System32', name);
}
