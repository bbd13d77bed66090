import type { Setup } from '../../core/contracts.ts';
import { formatMs } from '../../core/duration.ts';
import { type CheckResult, checkVoters, runCheck } from '../../kit/doctor.ts';
import { withOpened } from '../../kit/lazy-client.ts';
import { checkWord, type Layout } from '../../kit/tree.ts';
import type { Clock } from '../../util/clock.ts';
import { printable } from '../../util/text.ts';
import { deleteKey, type Transport } from './api.ts';

export function etcdAdmin(connect: (clock: Clock) => Transport, { root }: Layout): Setup {
  return {
    diagnose: () =>
      withOpened(connect, (etcd) =>
        Promise.all([
          runCheck('alarms', alarms(etcd), 'warning'),
          runCheck('members', members(etcd), 'warning'),
          runCheck('leases', leases(etcd)),
          runCheck('grants', grants(etcd, root)),
        ]),
      ),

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

async function alarms(etcd: Transport): Promise<CheckResult> {
  const { version, errors = [] } = await etcd.call('status', {});
  if (errors.length === 0) return { level: 'ok', message: `etcd ${printable(version)} reports none` };
  const remedy = 'for NOSPACE, compact and defragment; then run `etcdctl alarm disarm`';
  return { level: 'error', message: printable(errors.join('; ')), remedy };
}

async function members(etcd: Transport): Promise<CheckResult> {
  const { members } = await etcd.call('members', {});
  return checkVoters(members.filter(({ isLearner }) => !isLearner).length);
}

async function leases(etcd: Transport): Promise<CheckResult> {
  const { ID, TTL } = await etcd.call('grant', { TTL: 1 });
  await etcd.call('revoke', { ID });
  return { level: 'ok', message: `the shortest that etcd grants is ${formatMs(Number(TTL) * 1000)}` };
}

async function grants(etcd: Transport, root: string): Promise<CheckResult> {
  // Deleting a key that never exists needs the right to write, and changes nothing.
  await deleteKey(etcd, `${root}/probe`);
  return { level: 'ok', message: `this user may write under ${root}/` };
}
