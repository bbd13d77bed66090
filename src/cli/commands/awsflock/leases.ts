import { randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import { checkText } from '../../../core/names.ts';
import { blocked } from '../../../core/poll.ts';
import { backOffMs, withRetries } from '../../../core/retry.ts';
import { Wait } from '../../../core/wait.ts';
import type { ForeignLease, Records } from '../../../interop/format.ts';
import { LEASE_ITEM } from '../../../interop/libraries/awsflock.ts';
import { openDatedItems, toDatedItem } from '../../../interop/records/dated-items.ts';
import { Items, wasApplied } from '../../../interop/records/dynamodb.ts';
import { Clock } from '../../../util/clock.ts';
import { ignore } from '../../../util/errors.ts';
import { quote } from '../../../util/text.ts';
import { define, type Values } from '../../command.ts';
import { Exit, usage } from '../../exit.ts';
import { ClosedPipe, print, say } from '../../output.ts';
import { SignalTrap } from '../../signals.ts';
import { readInteger } from '../../values.ts';
import { AWSFLOCK_STATUS, accessOf, readLeaseSeconds, TABLE_FLAG } from './settings.ts';

// These commands need no engine: the script renews the lease itself, and finds out about a loss when it does.

const LEASE_FLAGS = {
  ...TABLE_FLAG,
  'lease-duration': { value: 'DURATION', help: 'seconds, or 15m or "1 day" (default: 2 hours)' },
  owner: { value: 'TEXT', help: "the holder's label (default: the host's name)" },
} as const;

/** Stretches the usual back-off to 5 s: a refused write costs a unit too, and `create-table` provisions five. */
const BACK_OFF_FACTOR = 5;
const LONGEST_KEY_BYTES = 2048;

export const acquire = define({
  usage: 'awsflock acquire LOCK_ID [OPTIONS]',
  about: "Takes the lock and prints the lease's id. Exits 3 if the lock stays busy.",
  operands: ['LOCK_ID'],
  flags: {
    ...LEASE_FLAGS,
    'wait-time': { value: 'SECONDS', help: 'timeout, or 0 for none (default: 60)' },
    'no-wait': { help: 'fail at once if the lock is busy' },
    verbose: { help: 'report each try on stderr' },
  },

  async run([name], flags) {
    const lease = newLease(name, flags);
    const waitMs = (readInteger(flags['wait-time'], '--wait-time', 0) ?? 60) * 1000 || Infinity;
    const clock = new Clock();
    const records = openDatedItems(LEASE_ITEM, accessOf(flags), clock);
    const wait = new Wait(clock, flags['no-wait'] ? 0 : waitMs, new SignalTrap().signal);
    const report = flags.verbose ? say : ignore;
    const won = await wait
      .race(
        () => pollForLease(records, lease, wait, report),
        () => records.drop(lease),
      )
      .finally(() => wait.settled);
    if (!won) throw new Exit(AWSFLOCK_STATUS.refused);
    await print([lease.id]).catch(async (error: unknown) => {
      // Without its id, nobody could release it.
      await records.drop(lease);
      throw error instanceof ClosedPipe
        ? new Exit(AWSFLOCK_STATUS.failed, 'nobody read the id, so the lock was released')
        : error;
    });
  },
});

export const renew = define({
  usage: 'awsflock renew LOCK_ID LEASE_ID [OPTIONS]',
  about: 'Renews the lease and prints its new id. Exits 3 if the lease is gone.',
  operands: ['LOCK_ID', 'LEASE_ID'],
  flags: LEASE_FLAGS,

  async run([name, id], flags) {
    const lease = newLease(name, flags);
    const access = accessOf(flags);
    const clock = new Clock();
    const items = new Items(access, clock);
    // With the new id as well, it is safe to repeat.
    const input = {
      Item: toDatedItem(LEASE_ITEM, access, lease),
      ConditionExpression: '#lease_id IN (:old, :new)',
    };
    if (
      await withRetries(clock, () => items.write('putItem', input, { old: { S: id }, new: { S: lease.id } }))
    )
      throw gone(name);
    await print([lease.id]);
  },
});

export const release = define({
  usage: 'awsflock release LOCK_ID LEASE_ID [OPTIONS]',
  about: 'Releases the lock. Exits 3 if the lease is gone.',
  operands: ['LOCK_ID', 'LEASE_ID'],
  flags: TABLE_FLAG,

  async run([name, id], flags) {
    const access = accessOf(flags);
    const input = {
      Key: LEASE_ITEM.key(newLease(name, {}), access.target.given),
      ConditionExpression: '#lease_id = :id',
    };
    const failure = await new Items(access, new Clock()).write('deleteItem', input, { id: { S: id } });
    if (!wasApplied(failure)) throw gone(name);
  },
});

async function pollForLease(
  records: Records,
  lease: ForeignLease,
  wait: Wait,
  report: (message: string) => unknown,
): Promise<true | null> {
  let tries = 0;
  try {
    return await wait.poll(async () => {
      const isWon = await records.take(lease);
      await report(`${quote(lease.key)} is ${isWon ? 'ours' : 'busy'}`);
      return isWon || blocked(BACK_OFF_FACTOR * backOffMs(++tries + 1));
    });
  } catch (error) {
    // A request that got no answer may have taken the lock.
    await records.drop(lease).catch(ignore);
    throw error;
  }
}

function newLease(name: string, flags: Values<typeof LEASE_FLAGS>): ForeignLease {
  if (name === '') throw usage('LOCK_ID is empty');
  return {
    key: checkText(name, 'LOCK_ID', LONGEST_KEY_BYTES),
    id: randomUUID(),
    owner: flags.owner ?? (hostname() || 'NULL'),
    leaseMs: readLeaseSeconds(flags['lease-duration'] ?? '2 hours') * 1000,
    slot: 0,
  };
}

function gone(name: string): Exit {
  return new Exit(AWSFLOCK_STATUS.refused, `${quote(name)} is not held under that lease id`);
}
