import type { Setup } from '../../core/contracts.ts';
import { formatMs } from '../../core/duration.ts';
import { invalid } from '../../core/errors.ts';
import { DEFAULT_LEASE_MS } from '../../core/liveness.ts';
import type { Clock } from '../../util/clock.ts';
import { examine, judgeVoters, type Verdict, visit } from '../shared/queue-setup.ts';
import { OPEN_ACL } from './acl.ts';
import { Ensemble, lastingNodes, type Settings } from './ensemble.ts';
import { ZookeeperStore } from './store.ts';

export function zookeeperSetup(settings: Settings): Setup {
  const { layout, acl } = settings;
  const open = (clock: Clock): Ensemble => new Ensemble(clock, settings);
  const refuseGrant = (grantTo: string | undefined): void => {
    if (grantTo !== undefined)
      throw invalid('ZooKeeper has no roles: say who may take locks with acl= in the URL');
  };
  return {
    diagnose: () =>
      visit(open, async (ensemble) => [
        await examine('sessions', sessions(ensemble)),
        await examine('members', members(ensemble), 'warning'),
        await examine('grants', grants(ensemble)),
        { check: 'acl', ...access(acl.text) },
      ]),

    schema({ drop, grantTo }) {
      refuseGrant(grantTo);
      if (drop) return `deleteall ${layout.root}\n`;
      return lastingNodes(layout)
        .map((path) => `create ${path} "" ${acl.text}\n`)
        .join('');
    },

    async init({ grantTo }) {
      refuseGrant(grantTo);
      const made = await visit(open, async (ensemble) => ensemble.plant(await ensemble.common()));
      return lastingNodes(layout).map((path) => `${made.includes(path) ? 'created' : 'found'} ${path}`);
    },
  };
}

async function sessions(ensemble: Ensemble): Promise<Verdict> {
  const { timeoutMs } = await ensemble.begin(DEFAULT_LEASE_MS);
  const message = `a hold with the default lease has a session of ${formatMs(timeoutMs)}`;
  if (timeoutMs === DEFAULT_LEASE_MS || ensemble.isBorrowed) return { level: 'ok', message };
  const remedy = "set a lease within the server's minSessionTimeout and maxSessionTimeout, or widen those";
  return { level: 'warning', message, remedy };
}

async function members(ensemble: Ensemble): Promise<Verdict> {
  const config = await (await ensemble.common()).data('/zookeeper/config');
  if (!config) return { level: 'warning', message: "they cannot be counted from inside the client's chroot" };
  // A standalone server lists none.
  return judgeVoters(config.text.match(/:participant\b/g)?.length ?? 1);
}

async function grants(ensemble: Ensemble): Promise<Verdict> {
  await new ZookeeperStore(ensemble).nextToken();
  return { level: 'ok', message: `this user may write under ${ensemble.layout.root}` };
}

function access(acl: string): Verdict {
  if (acl !== OPEN_ACL) return { level: 'ok', message: 'new nodes get an ACL of their own' };
  const remedy = 'put a user and password in the URL, or set acl=';
  return { level: 'warning', message: 'any client of this ensemble can delete a lock', remedy };
}
