import type { ListedLock } from '../../core/types.ts';
import { quote } from '../../util/text.ts';
import { define } from '../command.ts';
import { HOLDER_TITLES, holderCells } from '../holders.ts';
import { toJson } from '../output.ts';
import { type Row, Table } from '../table.ts';
import { JSON_FLAG, TARGET_FLAGS, withLocks } from '../target.ts';
import { display, WATCH_FLAG } from '../watch.ts';

/** How many locks are in memory at a time. */
const PAGE = 1000;
const TITLES = ['NAME', ...HOLDER_TITLES, 'WAITERS', 'NOTE'];

export const command = define({
  usage: 'list [PREFIX] [OPTIONS]',
  about: `Lists the locks in use whose names start with PREFIX, one line per holder.
If the server knows only a lock's key, the key is shown and matches no PREFIX.
Pass it to show --key or release --key.`,
  operands: ['[PREFIX]'],
  flags: {
    'all-namespaces': { short: 'A', help: 'list the locks of every namespace' },
    ...WATCH_FLAG,
    ...JSON_FLAG,
    ...TARGET_FLAGS,
  },

  run([prefix], flags) {
    return withLocks(flags, (locks) =>
      display(() => {
        const allNamespaces = flags['all-namespaces'] ?? false;
        const listed = pages(locks.list({ prefix, allNamespaces }));
        return flags.json ? asJson(listed) : asTable(listed, prefix, allNamespaces);
      }, flags),
    );
  },
});

async function* pages(locks: AsyncIterable<ListedLock>): AsyncIterable<ListedLock[]> {
  const byName = (a: ListedLock, b: ListedLock): number => (nameOf(a) < nameOf(b) ? -1 : 1);
  let page: ListedLock[] = [];
  for await (const lock of locks) {
    if (page.push(lock) < PAGE) continue;
    yield page.sort(byName);
    page = [];
  }
  if (page.length > 0) yield page.sort(byName);
}

async function* asJson(pages: AsyncIterable<ListedLock[]>): AsyncIterable<string> {
  let before = '[';
  for await (const page of pages) {
    yield before + page.map(toJson).join(',');
    before = ',';
  }
  yield before === '[' ? '[]\n' : ']\n';
}

async function* asTable(
  pages: AsyncIterable<ListedLock[]>,
  prefix: string | undefined,
  allNamespaces: boolean,
): AsyncIterable<string> {
  let table: Table | undefined;
  for await (const page of pages) {
    const rows = page.flatMap((lock) => rowsOf(lock, allNamespaces));
    if (!table) {
      table = new Table(allNamespaces ? ['NAMESPACE', ...TITLES] : TITLES, rows);
      yield `${table.header}\n`;
    }
    yield `${rows.map(table.line, table).join('\n')}\n`;
  }
  // Only on a terminal: a script that counts lines would take the message for a lock.
  if (table || !process.stdout.isTTY) return;
  yield prefix ? `No lock in use is known to start with ${quote(prefix)}.\n` : 'No locks are in use.\n';
}

function rowsOf(lock: ListedLock, allNamespaces: boolean): Row[] {
  const holders = lock.holders.length > 0 ? lock.holders : [undefined];
  return holders.map((holder) => [
    ...(allNamespaces ? [lock.namespace ?? ''] : []),
    nameOf(lock),
    ...holderCells(holder, lock.limit),
    String(lock.waiters ?? ''),
    holder?.note ?? '',
  ]);
}

function nameOf({ name, key }: ListedLock): string {
  return name ?? key;
}
