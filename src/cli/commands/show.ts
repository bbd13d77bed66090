import { backendByUrl } from '../../connect.ts';
import type { Backend } from '../../core/contracts.ts';
import type { LockState } from '../../core/types.ts';
import { formatUrl, parseUrl } from '../../kit/url.ts';
import type { Locks } from '../../locks.ts';
import { quote } from '../../util/text.ts';
import { define } from '../command.ts';
import { STATUS } from '../exit.ts';
import { describeEnd, HOLDER_TITLES, holderCells, labelOf } from '../holders.ts';
import { findByKey, findQuickly, inspectNative, KEY_FLAG, nameOrKey } from '../lookup.ts';
import { plural, safe, toJson } from '../output.ts';
import { Table } from '../table.ts';
import { backendOf, hasTwoEngines, JSON_FLAG, locksOn, TARGET_FLAGS, type Target, urlOf } from '../target.ts';
import { notBoth } from '../values.ts';
import { display, WATCH_FLAG } from '../watch.ts';

/** A lock that the user may have meant. One of the first three fields says how it differs. */
interface Elsewhere extends LockState {
  namespace?: string | undefined;
  engine?: string;
  key?: string;
}

interface Report extends LockState {
  name?: string;
  key?: string;
  namespace?: string;
  cooldownUntil?: Date;
  elsewhere?: Elsewhere[];
}

export const command = define({
  usage: 'show (NAME | --key KEY) [OPTIONS]',
  about: `Shows who holds the lock or the semaphore NAME, how many wait for it, and when
its cooldown ends. If it is free, says whether NAME is held in another namespace
or with the other engine.`,
  operands: ['[NAME]'],
  flags: {
    ...KEY_FLAG,
    check: { help: 'exit 0 if the lock is free, and 75 if it is held' },
    ...WATCH_FLAG,
    ...JSON_FLAG,
    ...TARGET_FLAGS,
  },

  async run([name], flags) {
    const given = nameOrKey(name, flags.key);
    notBoth(flags, 'check', 'watch');
    const backend = await openToRead(await backendOf(flags), flags);
    const locks = locksOn(backend, flags);
    let isHeld = false;

    async function byKey(key: string): Promise<Report> {
      const listed = await findByKey(locks, key);
      if (listed) return listed;
      const { holders, waiters } = await inspectNative(locks, backend, key);
      return { key, holders, waiters };
    }

    async function byName(name: string): Promise<Report> {
      const state = await locks.inspect(name);
      // There is none without a store, or without its table.
      const cooldownUntil = await locks
        .cooldown(name)
        .until()
        .catch(() => null);
      const elsewhere =
        state.holders.length > 0 || flags.watch ? [] : await lookElsewhere(locks, backend, name, flags);
      return {
        ...state,
        name,
        ...(cooldownUntil && { cooldownUntil }),
        ...(elsewhere.length > 0 && { elsewhere }),
      };
    }

    try {
      await locks.ready();
      await display(async function* () {
        const report = await (name === undefined ? byKey : byName)(given);
        isHeld = report.holders.length > 0 || isKey(report);
        yield `${flags.json ? toJson(report) : describe(report).join('\n')}\n`;
      }, flags);
    } finally {
      await locks.close();
    }
    return flags.check && isHeld ? STATUS.busy : STATUS.ok;
  },
});

function engineOf(target: Target): string {
  return parseUrl(urlOf(target) ?? 'file:').params.get('engine') ?? 'session';
}

/** Session locks need no table, so looking at one must not create it. */
async function openToRead(backend: Backend, target: Target): Promise<Backend> {
  return hasTwoEngines(backend) && engineOf(target) === 'session' ? reopen(target, 'session') : backend;
}

function reopen(target: Target, engine: string): Promise<Backend> {
  const address = parseUrl(urlOf(target) ?? 'file:');
  const params = new Map(address.params).set('engine', engine);
  if (address.scheme !== 'file') params.set('createSchema', 'false');
  return backendByUrl(formatUrl({ ...address, params }));
}

async function lookElsewhere(
  locks: Locks,
  backend: Backend,
  name: string,
  target: Target,
): Promise<Elsewhere[]> {
  const listed = await findQuickly(locks, (lock) => lock.name === name || lock.key === name);
  const found = listed.map(
    ({ key, namespace, holders }): Elsewhere => (key === name ? { key, holders } : { namespace, holders }),
  );
  if (hasTwoEngines(backend)) found.push(...(await onOtherEngine(name, target).catch(() => [])));
  return found.filter(({ holders }) => holders.length > 0);
}

async function onOtherEngine(name: string, target: Target): Promise<Elsewhere[]> {
  const engine = engineOf(target) === 'lease' ? 'session' : 'lease';
  const locks = locksOn(await reopen(target, engine), target);
  const { holders } = await locks.inspect(name).finally(() => locks.close());
  return [{ engine, holders }];
}

function isKey({ elsewhere = [] }: Report): boolean {
  return elsewhere.some(({ key }) => key !== undefined);
}

function describe(report: Report): string[] {
  const { name, key, namespace, holders, waiters, limit, cooldownUntil, elsewhere = [] } = report;
  const subject =
    name === undefined
      ? `Key ${quote(key)}`
      : `${quote(name)}${namespace ? ` in namespace ${quote(namespace)}` : ''}`;
  const waiting = waiters ? `, with ${plural(waiters, 'waiter')}` : '';
  const notes = [
    ...(cooldownUntil ? [`Its cooldown ends ${describeEnd(cooldownUntil)}.`] : []),
    ...elsewhere.map(hint),
  ];
  if (isKey(report)) return notes;
  if (holders.length === 0) return [`${subject} is free${waiting}.`, ...notes];
  const rows = holders.map((holder) => [...holderCells(holder, limit), holder.note ?? '']);
  const table = new Table([...HOLDER_TITLES, 'NOTE'], rows);
  const summary = `${subject} has ${plural(holders.length, 'holder')}${waiting}.`;
  return [summary, ...notes, '', table.header, ...rows.map((row) => table.line(row))];
}

function hint({ key, engine, namespace, holders }: Elsewhere): string {
  const who = safe(holders.map(labelOf)[0] || 'another program');
  if (key !== undefined)
    return `${quote(key)} is not a name but the key of a lock that ${who} holds: put --key before it.`;
  const where = engine
    ? `with ?engine=${engine}`
    : namespace
      ? `in namespace ${quote(namespace)}`
      : 'with no namespace';
  return `${who} holds that name ${where}, which is a different lock.`;
}
