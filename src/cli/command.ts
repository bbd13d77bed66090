import { parseArgs } from 'node:util';
import { nearest, quote } from '../util/text.ts';
import { STATUS, usage } from './exit.ts';
import { print } from './output.ts';

export interface Flag {
  readonly short?: string;
  /** Other long names, which help leaves out. */
  readonly aliases?: readonly string[];
  /** What help calls the flag's value. Without one the flag is a switch. */
  readonly value?: string;
  readonly repeats?: true;
  readonly help: string;
}

export type Flags = Readonly<Record<string, Flag>>;

export type Values<F extends Flags> = {
  readonly [Name in keyof F]?: F[Name] extends { repeats: true }
    ? string[]
    : F[Name] extends { value: string }
      ? string
      : true;
};

type Operands<Names extends readonly string[]> = {
  [At in keyof Names]: Names[At] extends `[${string}]` ? string | undefined : string;
};

interface Definition<F extends Flags, Names extends readonly string[]> {
  /** What follows `holdfast` in the first line of help. */
  readonly usage: string;
  /** Paragraphs for help, wrapped by hand. */
  readonly about: string;
  /** Such as `NAME`, or `[PREFIX]` for one that may be left out, or `[NAME...]` for any number. */
  readonly operands: Names;
  readonly flags: F;
  /** Whether what follows `--` is a command to run, and not more operands. */
  readonly wraps?: true;
  /** Returns the exit status, where that is not 0. */
  run(
    operands: Names extends readonly [`${string}...]`] ? string[] : Operands<Names>,
    flags: Values<F>,
    wrapped: string[],
  ): Promise<number | undefined>;
}

/** Takes the arguments after the command's name, and returns the exit status. */
export type Command = ((args: string[]) => Promise<number>) & Vocabulary;

/** What a shell can complete after a command's name. */
export interface Vocabulary {
  readonly flags?: Flags;
  readonly subcommands?: ReadonlyMap<string, Vocabulary>;
}

export const HELP = { short: 'h', help: 'show this help' } as const;

/** Makes a command that checks its arguments and answers `--help`. */
export function define<const F extends Flags, const Names extends readonly string[]>(
  definition: Definition<F, Names>,
): Command {
  const flags: Flags = { ...definition.flags, help: HELP };
  const command = async (args: string[]): Promise<number> => {
    const cut = definition.wraps && args.includes('--') ? args.indexOf('--') : args.length;
    const { operands, values } = parse(args.slice(0, cut), { ...definition, flags }, cut < args.length);
    if (values.help) {
      await print([`Usage: holdfast ${definition.usage}`, '', definition.about, '', ...describe(flags)]);
      return STATUS.ok;
    }
    const missing = definition.operands[operands.length];
    if (missing && !missing.startsWith('['))
      throw usage(`${missing} is missing; usage: holdfast ${definition.usage}`);
    const wrapped = args.slice(cut + 1);
    return (await definition.run(operands as never, values as Values<F>, wrapped)) ?? STATUS.ok;
  };
  return Object.assign(command, { flags });
}

/** Lays out pairs as the two columns of a help page. */
export function columns(pairs: readonly (readonly [string, string])[]): string[] {
  const width = Math.max(...pairs.map(([left]) => left.length));
  return pairs.map(([left, right]) => `  ${left.padEnd(width)}  ${right}`);
}

type Grammar = Omit<Definition<Flags, readonly string[]>, 'run'>;
type Parsed = { operands: string[]; values: Record<string, string | string[] | true> };

/** `parseArgs` only splits the arguments here, because its own errors are long and suggest no correction. */
function parse(args: string[], grammar: Grammar, hasWrapped: boolean): Parsed {
  const spellings = spellingsOf(grammar.flags);
  const options = Object.fromEntries(
    [...spellings].map(([spelling, [, { short, value }]]) => [
      spelling,
      { type: value ? ('string' as const) : ('boolean' as const), ...(short && { short }) },
    ]),
  );
  const { operands, values }: Parsed = { operands: [], values: {} };
  const isOpenEnded = grammar.operands.at(-1)?.endsWith('...]');
  // In `run NAME ls -l`, the mistake is the missing `--` and not the flag.
  const stray = (): string | undefined =>
    grammar.wraps && !hasWrapped && !values.command ? operands[1] : undefined;
  for (const token of parseArgs({ args, options, strict: false, tokens: true }).tokens) {
    if (values.help) break;
    if (token.kind === 'positional') {
      const isFull = isOpenEnded
        ? operands.length > 0 && token.value.includes('://')
        : operands.length === grammar.operands.length;
      if (isFull) throw unexpected(token.value, grammar);
      operands.push(token.value);
    } else if (token.kind === 'option') {
      const { rawName, value, inlineValue } = token;
      const [name, flag] = spellings.get(token.name) ?? [];
      if (stray() && !flag) break;
      if (!name || !flag) throw unknown(rawName, grammar);
      if (!flag.value && value !== undefined) throw usage(`${rawName} takes no value; leave out the "="`);
      // After an unset shell variable, the next flag would be taken for this one's value.
      if (flag.value && (value === undefined || (!inlineValue && /^--?[a-z]/i.test(value))))
        throw usage(`${rawName} needs a value, as in --${name}=${flag.value}`);
      const earlier = values[name];
      values[name] = flag.repeats
        ? [...(Array.isArray(earlier) ? earlier : []), value ?? '']
        : (value ?? true);
    }
  }
  const word = stray();
  if (word !== undefined && !values.help) throw unexpected(word, grammar);
  return { operands, values };
}

/** Maps each long name and alias to its flag and that flag's own name. */
export function spellingsOf(flags: Flags): Map<string, [name: string, flag: Flag]> {
  return new Map(
    Object.entries(flags).flatMap(([name, flag]) =>
      [name, ...(flag.aliases ?? [])].map((spelling): [string, [string, Flag]] => [spelling, [name, flag]]),
    ),
  );
}

function unexpected(argument: string, grammar: Grammar): Error {
  let hint = `usage: holdfast ${grammar.usage}`;
  if (grammar.wraps) hint = 'put -- before the command to run';
  if (argument.includes('://')) hint = 'a URL goes after --url';
  return usage(`unexpected argument ${quote(argument)}; ${hint}`);
}

function unknown(typed: string, grammar: Grammar): Error {
  if (/^-\d$/.test(typed) && grammar.flags.key) return usage('a key goes after --key, as in --key -123');
  const word = typed.replace(/^-+/, '');
  const names = Object.keys(grammar.flags);
  const guess = word.length > 1 && (names.find((name) => name.startsWith(word)) ?? nearest(word, names));
  const hint = guess ? `did you mean --${guess}?` : `see holdfast ${grammar.usage.split(' ')[0]} --help`;
  return usage(`unknown option ${quote(typed)}; ${hint}`);
}

export function describe(flags: Flags): string[] {
  return columns(
    Object.entries(flags).map(([name, { short, value, help }]) => [
      `${short ? `-${short},` : '   '} --${name}${value ? ` ${value}` : ''}`,
      help,
    ]),
  );
}
