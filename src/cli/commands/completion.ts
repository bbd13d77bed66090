import { suggest } from '../../core/options.ts';
import { quote } from '../../util/text.ts';
import { type Command, define, type Flag, type Vocabulary } from '../command.ts';
import { usage } from '../exit.ts';
import { print } from '../output.ts';
import { COMMANDS } from './index.ts';

/** What may follow some words, such as `awsflock acquire`. */
interface Level {
  readonly path: string;
  readonly flags: readonly (readonly [name: string, flag: Flag])[];
  readonly words: readonly (readonly [word: string, summary: string])[];
}

const SHELLS = new Map([
  ['bash', bash],
  ['zsh', zsh],
  ['fish', fish],
]);

const completion = define({
  usage: 'completion (bash | zsh | fish)',
  about: `Prints a script that makes Tab complete holdfast's commands and options.
Add one of these lines to your shell's start-up file:

  source <(holdfast completion bash)    # ~/.bashrc
  source <(holdfast completion zsh)     # ~/.zshrc, after compinit
  holdfast completion fish | source     # ~/.config/fish/config.fish`,
  operands: ['SHELL'],
  flags: {},

  async run([shell]) {
    const script = SHELLS.get(shell);
    if (!script) throw usage(`unknown shell ${quote(shell)}; ${suggest(shell, [...SHELLS.keys()])}`);
    const levels: Level[] = [
      { path: '', flags: [], words: Object.entries(COMMANDS).map(([name, [summary]]) => [name, summary]) },
    ];
    for (const [name, [, load]] of Object.entries(COMMANDS))
      levels.push(...levelsOf(name, (await load()).command));
    await print(script(levels));
  },
});

export const command: Command = Object.assign(completion, {
  subcommands: new Map([...SHELLS.keys()].map((shell) => [shell, {}])),
});

/** Longer paths come first, so that a `case` finds them before their parents. */
function levelsOf(path: string, { flags = {}, subcommands = new Map() }: Vocabulary): Level[] {
  return [
    ...[...subcommands].flatMap(([name, inner]) => levelsOf(`${path} ${name}`, inner)),
    { path, flags: Object.entries(flags), words: [...subcommands.keys()].map((name) => [name, '']) },
  ];
}

/** Sets `choices` in bash and zsh, given the words between `holdfast` and the cursor in `typed`. */
function choose(levels: readonly Level[], entry: (word: string, help: string) => string): string[] {
  const list = (pairs: Level['words']): string =>
    `choices=(${pairs.map((pair) => literal(entry(...pair))).join(' ')})`;
  return [
    '  case "$typed|$current" in',
    "    *' -- '*) ;;",
    ...levels.flatMap(({ path, flags, words }) => [
      ...(flags.length > 0
        ? [`    '${path} '*'|-'*) ${list(flags.map(([name, { help }]) => [`--${name}`, help]))} ;;`]
        : []),
      ...(words.length > 0 ? [`    '${path} |'*) ${list(words)} ;;`] : []),
    ]),
    '  esac',
  ];
}

function bash(levels: readonly Level[]): string[] {
  return [
    '_holdfast() {',
    `  local typed="\${COMP_WORDS[*]:1:COMP_CWORD-1} " current=$2 choices=()`,
    ...choose(levels, (word) => word),
    `  COMPREPLY=($(compgen -W "\${choices[*]}" -- "$current"))`,
    '}',
    'complete -o default -F _holdfast holdfast',
  ];
}

function zsh(levels: readonly Level[]): string[] {
  return [
    '#compdef holdfast',
    '_holdfast() {',
    `  local typed="\${words[2,CURRENT-1]} " current=$PREFIX; local -a choices`,
    ...choose(levels, (word, help) => (help ? `${word}:${help}` : word)),
    '  if (( $#choices )); then _describe holdfast choices; else _files; fi',
    '}',
    'if [[ $funcstack[1] = _holdfast ]]; then _holdfast; else compdef _holdfast holdfast; fi',
  ];
}

function fish(levels: readonly Level[]): string[] {
  const typed = 'string join -- " " (commandline -opc)[2..] ""';
  const when = (pattern: string): string =>
    `complete -c holdfast -n ${literal(`__holdfast_typed "${pattern}"`)}`;
  return [
    `function __holdfast_typed; set -l typed (${typed}); string match -q -- $argv[1] "$typed"; and not string match -q -- '* -- *' "$typed"; end`,
    ...levels.flatMap(({ path, flags, words }) => [
      ...words.map(([word, summary]) => `${when(path && `${path} `)} -f -a ${word} -d ${literal(summary)}`),
      ...flags.map(
        ([name, { short, value, help }]) =>
          `${when(`${path} *`)} -l ${name}${short ? ` -s ${short}` : ''}${value ? ' -r' : ''} -d ${literal(help)}`,
      ),
    ]),
  ];
}

/** Quotes text for any of the three shells. */
function literal(text: string): string {
  return `'${text.replaceAll("'", `'\\''`)}'`;
}
