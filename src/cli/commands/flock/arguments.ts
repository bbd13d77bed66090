import { quote } from '../../../util/text.ts';
import { HELP, spellingsOf, type Values } from '../../command.ts';
import { usage } from '../../exit.ts';

/** @see https://man7.org/linux/man-pages/man1/flock.1.html */
export const FLAGS = {
  shared: { short: 's', help: 'take a shared (read) lock' },
  exclusive: { short: 'x', help: 'take an exclusive lock (the default; also -e)' },
  unlock: { short: 'u', help: 'run the command without the lock' },
  nonblocking: { short: 'n', aliases: ['nb'], help: 'fail at once if the lock is busy' },
  timeout: { short: 'w', aliases: ['wait'], value: 'SECONDS', help: 'time out after this long' },
  'conflict-exit-code': { short: 'E', value: 'CODE', help: 'exit status if the lock is busy (default: 1)' },
  close: { short: 'o', help: 'do not pass the locked file on to the command' },
  'no-fork': { short: 'F', help: 'pass signals on to the command' },
  verbose: { help: 'print how long the wait took' },
  version: { short: 'V', help: 'show the version' },
  help: HELP,
} as const;

const MODES = ['shared', 'exclusive', 'unlock'];

/** As `getopt_long` does: flags end at the first operand, and a long one may be shortened. The last mode wins. */
export function readArguments(args: readonly string[]): { flags: Values<typeof FLAGS>; operands: string[] } {
  const spellings = [...spellingsOf(FLAGS)];
  const flags: Record<string, string | true> = {};
  const rest = [...args];
  while (/^-./s.test(rest[0] ?? '')) {
    const word = rest.shift() ?? '';
    if (word === '--') break;
    const [, long, inline] = /^--([^=]*)(?:=(.*))?$/s.exec(word) ?? [];
    const letter = word[1] === 'e' ? 'x' : word[1];
    const matches = spellings.filter(([spelling, [, { short }]]) =>
      long === undefined ? short === letter : spelling.startsWith(long),
    );
    const [match, rival] = new Map(matches.map(([, entry]) => entry));
    if (!match || rival)
      throw usage(`${match ? 'ambiguous' : 'unknown'} option ${quote(word)}; see holdfast flock --help`);
    const [name, flag] = match;
    const attached = long === undefined ? word.slice(2) || undefined : inline;
    if (!flag.value && attached !== undefined) {
      if (long !== undefined || attached.startsWith('-')) throw usage(`--${name} takes no value`);
      rest.unshift(`-${attached}`);
    }
    const value = flag.value ? (attached ?? rest.shift()) : true;
    if (value === undefined) throw usage(`${word} needs a value`);
    if (MODES.includes(name)) for (const mode of MODES) delete flags[mode];
    flags[name] = value;
  }
  return { flags, operands: rest };
}
