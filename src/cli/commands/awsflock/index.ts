import { suggest } from '../../../core/options.ts';
import { messageOf } from '../../../util/errors.ts';
import { quote } from '../../../util/text.ts';
import type { Command } from '../../command.ts';
import { Exit, STATUS, statusOfError, usage } from '../../exit.ts';
import { print } from '../../output.ts';
import { createTable } from './create-table.ts';
import { acquire, release, renew } from './leases.ts';
import { AWSFLOCK_STATUS } from './settings.ts';

const COMMANDS: ReadonlyMap<string, Command> = new Map([
  ['create-table', createTable],
  // The name in awsflock's own description, which it does not accept.
  ['table-create', createTable],
  ['acquire', acquire],
  ['renew', renew],
  ['release', release],
]);

const HELP = `Usage: holdfast awsflock (create-table | acquire | renew | release) [OPTIONS]

Replaces awsflock, and shares its DynamoDB table and its leases.

  id=$(holdfast awsflock acquire deploy --lease-duration 15m) || exit
  id=$(holdfast awsflock renew deploy "$id")
  holdfast awsflock release deploy "$id"

It reads $AWSFLOCK_TABLE, $DYNAMO_ENDPOINT_URL and AWS's usual variables.
Exit status: 1 failure; 2 usage; 3 the lock is busy, or the lease is gone.`;

export const command: Command = Object.assign(awsflock, { subcommands: COMMANDS });

async function awsflock([name, ...args]: string[]): Promise<number> {
  if (name === '--help' || name === '-h') return print([HELP]).then(() => STATUS.ok);
  try {
    if (name === undefined) throw usage('a command is missing; see holdfast awsflock --help');
    const run = COMMANDS.get(name);
    if (!run) throw usage(`unknown command ${quote(name)}; ${suggest(name, [...COMMANDS.keys()])}`);
    return await run(args);
  } catch (error) {
    const status = statusOfError(error);
    if (status === STATUS.usage) throw new Exit(AWSFLOCK_STATUS.usage, messageOf(error));
    if (error instanceof Exit && status !== STATUS.output) throw error;
    const message = messageOf(error).replace('holdfast init', 'holdfast awsflock create-table');
    throw new Exit(AWSFLOCK_STATUS.failed, message);
  }
}
