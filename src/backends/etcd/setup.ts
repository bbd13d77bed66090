import type { Clock } from '../../core/clock.ts';
import type { Finding, Setup } from '../../core/contracts.ts';
import { formatMs } from '../../core/duration.ts';
import { printable } from '../../core/text.ts';
import { checkWord, type Layout, unlessRefused, visit } from '../../engines/queue/index.ts';
import { deleteKey, type Transport } from './api.ts';

export function etcdSetup(connect: (clock: Clock) => Transport, { root }: Layout): Setup {
  return {
    diagnose: () =>
      visit(connect, (etcd) => Promise.all([alarms(etcd), members(etcd), leases(etcd), grants(etcd, root)])),

    schema({ drop, grantTo }) {
      const role = checkWord(grantTo ?? 'holdfast', 'the role');
      const lines = drop
        ? [`etcdctl del --prefix ${root}/`, `etcdctl role revoke-permission --prefix ${role} ${root}/`]
        : [
            '# etcd needs nothing made in advance. Where logins are on, the role needs this grant.',
            `etcdctl role grant-permission --prefix ${role} readwrite ${root}/`,
          ];
      return `${lines.join('\n')}\n`;
    },
  };
}

function alarms(etcd: Transport): Promise<Finding> {
  const check = 'alarms';
  return unlessRefused(check, 'warning', async () => {
    const { version, errors = [] } = await etcd.call('status', {});
    if (errors.length === 0)
      return { check, level: 'ok', message: `etcd ${printable(version)} reports none` };
    const remedy = 'for NOSPACE, compact and defragment; then run `etcdctl alarm disarm`';
    return { check, level: 'error', message: printable(errors.join('; ')), remedy };
  });
}

function members(etcd: Transport): Promise<Finding> {
  const check = 'members';
  return unlessRefused(check, 'warning', async () => {
    const voters = (await etcd.call('members', {})).members.filter(({ isLearner }) => !isLearner).length;
    if (voters >= 3) return { check, level: 'ok', message: `${voters} members vote` };
    const message = `with ${voters} of them voting, locks are unavailable while any member is down`;
    return { check, level: 'warning', message, remedy: 'run three or five members' };
  });
}

function leases(etcd: Transport): Promise<Finding> {
  const check = 'leases';
  return unlessRefused(check, 'error', async () => {
    const { ID, TTL } = await etcd.call('grant', { TTL: 1 });
    await etcd.call('revoke', { ID });
    return {
      check,
      level: 'ok',
      message: `the shortest that etcd grants is ${formatMs(Number(TTL) * 1000)}`,
    };
  });
}

function grants(etcd: Transport, root: string): Promise<Finding> {
  const check = 'grants';
  return unlessRefused(check, 'error', async () => {
    // Deleting a key that never exists needs the right to write, and changes nothing.
    await deleteKey(etcd, `${root}/probe`);
    return { check, level: 'ok', message: `this user may write under ${root}/` };
  });
}
