import type { Setup } from '../../core/contracts.ts';
import { formatMs } from '../../core/duration.ts';
import { invalid } from '../../core/errors.ts';
import { DEFAULT_LEASE_MS } from '../../core/liveness.ts';
import { type CheckResult, checkVoters, runCheck } from '../../kit/doctor.ts';
import { withOpened } from '../../kit/lazy-client.ts';
import type { Clock } from '../../util/clock.ts';
import { OPEN_ACL } from './acl.ts';
import { Ensemble, persistentNodes, type Settings } from './ensemble.ts';
import { ZookeeperStore } from './store.ts';

export function zookeeperAdmin(settings: Settings): Setup {
  const { layout, acl } = settings;
  const open = (clock: Clock): Ensemble => new Ensemble(clock, settings);
  const refuseGrant = (grantTo: string | undefined): void => {
    if (grantTo !== undefined)
      throw invalid('ZooKeeper has no roles: say who may take locks with acl= in the URL');
  };
  return {
    diagnose: () =>
      withOpened(open, async (ensemble) => [
        await runCheck('sessions', sessions(ensemble)),
        await runCheck('members', members(ensemble), 'warning'),
        await runCheck('grants', grants(ensemble)),
        { check: 'acl', ...access(acl.text) },
      ]),

    schema({ drop, grantTo }) {
      refuseGrant(grantTo);
      if (drop) return `deleteall ${layout.root}\n`;
      return persistentNodes(layout)
        .map((path) => `create ${path} "" ${acl.text}\n`)
        .join('');
    },

    async init({ grantTo }) {
      refuseGrant(grantTo);
      const made = await withOpened(open, async (ensemble) => ensemble.ensurePaths(await ensemble.common()));
      return persistentNodes(layout).map((path) => `${made.includes(path) ? 'created' : 'found'} ${path}`);
    },
  };
}

async function sessions(ensemble: Ensemble): Promise<CheckResult> {
  const { timeoutMs } = await ensemble.begin(DEFAULT_LEASE_MS);
  const message = `a hold with the default lease has a session of ${formatMs(timeoutMs)}`;
  if (timeoutMs === DEFAULT_LEASE_MS || ensemble.isBorrowed) return { level: 'ok', message };
  const remedy = "set a lease within the server's minSessionTimeout and maxSessionTimeout, or widen those";
  return { level: 'warning', message, remedy };
}

async function members(ensemble: Ensemble): Promise<CheckResult> {
  const config = await (await ensemble.common()).data('/zookeeper/config');
  if (!config) return { level: 'warning', message: "they cannot be counted from inside the client's chroot" };
  // A standalone server lists none.
  return checkVoters(config.text.match(/:participant\b/g)?.length ?? 1);
}

async function grants(ensemble: Ensemble): Promise<CheckResult> {
  await new ZookeeperStore(ensemble).nextToken();
  return { level: 'ok', message: `this user may write under ${ensemble.layout.root}` };
}

function access(acl: string): CheckResult {
  if (acl !== OPEN_ACL) return { level: 'ok', message: 'new nodes get an ACL of their own' };
  const remedy = 'put a user and password in the URL, or set acl=';
  return { level: 'warning', message: 'any client of this ensemble can delete a lock', remedy };
}
