import type { LockState } from '../../core/types.ts';
import { quote } from '../../util/text.ts';
import { define } from '../command.ts';
import { HOLDER_TITLES, holderCells } from '../holders.ts';
import { plural, toJson } from '../output.ts';
import { Table } from '../table.ts';
import { JSON_FLAG, TARGET_FLAGS, withLocks } from '../target.ts';
import { display, WATCH_FLAG } from '../watch.ts';

export const command = define({
  usage: 'show NAME [OPTIONS]',
  about: 'Shows who holds the lock or the semaphore NAME, and how many wait for it.',
  operands: ['NAME'],
  flags: { ...WATCH_FLAG, ...JSON_FLAG, ...TARGET_FLAGS },

  run([name], flags) {
    return withLocks(flags, (locks) =>
      display(async function* () {
        const state = await locks.inspect(name);
        yield `${flags.json ? toJson(state) : describe(name, state).join('\n')}\n`;
      }, flags),
    );
  },
});

function describe(name: string, { holders, waiters, limit }: LockState): string[] {
  const waiting = waiters ? `, with ${plural(waiters, 'waiter')}` : '';
  if (holders.length === 0) return [`${quote(name)} is free${waiting}.`];
  const rows = holders.map((holder) => [...holderCells(holder, limit), holder.note ?? '']);
  const table = new Table([...HOLDER_TITLES, 'NOTE'], rows);
  const summary = `${quote(name)} has ${plural(holders.length, 'holder')}${waiting}.`;
  return [summary, '', table.header, ...rows.map((row) => table.line(row))];
}
