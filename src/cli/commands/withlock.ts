import { inspect } from 'node:util';
import { postgres } from '../../backends/postgres/index.ts';
import { isLoss } from '../../core/errors.ts';
import { interop } from '../../interop/index.ts';
import { messageOf } from '../../util/errors.ts';
import { quote } from '../../util/text.ts';
import { withAcquisition } from '../acquisition.ts';
import type { Command } from '../command.ts';
import { Exit, STATUS } from '../exit.ts';
import { print, safe, say, writeError } from '../output.ts';
import { supervise } from '../supervisor/index.ts';

const FAILED = 1;
const HELP = `Usage: holdfast withlock NAME [--db URL] -- COMMAND...

Replaces the withlock of the advisory-lock package, and takes the same lock
on PostgreSQL. The URL is --db, else $PG_CONNECTION_STRING. It waits for ever.

Exit status: the command's own, or 128+n if a signal ended it; 76 lock lost;
1 any other failure.`;

const FLAGS = { db: { value: 'URL', help: 'the PostgreSQL database' } };

export const command: Command = Object.assign(withlock, { flags: FLAGS });

async function withlock(args: string[]): Promise<number> {
  const cut = args.includes('--') ? args.indexOf('--') : args.length;
  const own = args.slice(0, cut);
  if (own.includes('--help') || own.includes('-h')) return print([HELP]).then(() => STATUS.ok);
  const { names, db } = await parse(own);
  const [name, ...extras] = names;
  const [file, ...rest] = args.slice(cut + 1);
  const url = db || process.env.PG_CONNECTION_STRING;
  if (name === undefined) return fail('No <lockName> specified');
  if (extras.length > 0) return fail(`Unknown arguments: ${extras}`);
  if (!file) return fail('No <command> specified');
  if (!url) return fail('PG_CONNECTION_STRING not found and no --db argument passed');

  const open = async () => interop('advisory-lock', postgres({ url }));
  try {
    // withlock knows no namespace, whatever $HOLDFAST_NAMESPACE says.
    return await withAcquisition([name], { namespace: '' }, { open }, ({ lock, options, trap }) =>
      lock.run(async (held) => {
        await print(['Lock acquired', `${file} ${inspect(rest)}`]);
        return supervise(held, { file, args: rest }, { trap });
      }, options),
    );
  } catch (error) {
    const isSignal = error instanceof Exit && error.status > 128;
    throw isSignal || isLoss(error) ? error : new Exit(FAILED, messageOf(error));
  }
}

/** As in withlock, any flag takes the word after it, and one that is unknown is no error. */
async function parse(args: string[]): Promise<{ names: string[]; db: string | undefined }> {
  const names: string[] = [];
  let db: string | undefined;
  const isFlag = (word = '--'): boolean => /^-./.test(word);
  for (let word = args.shift(); word !== undefined; word = args.shift()) {
    if (!isFlag(word)) {
      names.push(word);
      continue;
    }
    const [, flag, value = isFlag(args[0]) ? undefined : args.shift()] =
      /^([^=]*)(?:=(.*))?$/s.exec(word) ?? [];
    if (flag === '--db') db = value;
    else await say(`ignoring the unknown option ${quote(flag)}`);
  }
  return { names, db };
}

/** The messages are withlock's own, because scripts may match them. */
async function fail(message: string): Promise<number> {
  await writeError(`${safe(message)}\n`);
  return FAILED;
}
