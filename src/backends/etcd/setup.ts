import type { Setup } from '../../core/contracts.ts';
import { formatMs } from '../../core/duration.ts';
import { checkWord, type Layout } from '../../engines/queue/index.ts';
import type { Clock } from '../../util/clock.ts';
import { printable } from '../../util/text.ts';
import { examine, judgeVoters, type Verdict, visit } from '../shared/queue-setup.ts';
import { deleteKey, type Transport } from './api.ts';

export function etcdSetup(connect: (clock: Clock) => Transport, { root }: Layout): Setup {
  return {
    diagnose: () =>
      visit(connect, (etcd) =>
        Promise.all([
          examine('alarms', alarms(etcd), 'warning'),
          examine('members', members(etcd), 'warning'),
          examine('leases', leases(etcd)),
          examine('grants', grants(etcd, root)),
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

async function alarms(etcd: Transport): Promise<Verdict> {
  const { version, errors = [] } = await etcd.call('status', {});
  if (errors.length === 0) return { level: 'ok', message: `etcd ${printable(version)} reports none` };
  const remedy = 'for NOSPACE, compact and defragment; then run `etcdctl alarm disarm`';
  return { level: 'error', message: printable(errors.join('; ')), remedy };
}

async function members(etcd: Transport): Promise<Verdict> {
  const { members } = await etcd.call('members', {});
  return judgeVoters(members.filter(({ isLearner }) => !isLearner).length);
}

async function leases(etcd: Transport): Promise<Verdict> {
  const { ID, TTL } = await etcd.call('grant', { TTL: 1 });
  await etcd.call('revoke', { ID });
  return { level: 'ok', message: `the shortest that etcd grants is ${formatMs(Number(TTL) * 1000)}` };
}

async function grants(etcd: Transport, root: string): Promise<Verdict> {
  // Deleting a key that never exists needs the right to write, and changes nothing.
  await deleteKey(etcd, `${root}/probe`);
  return { level: 'ok', message: `this user may write under ${root}/` };
}
