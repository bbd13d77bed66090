import type { Clock } from '../../core/clock.ts';
import type { Finding, Setup } from '../../core/contracts.ts';
import { formatMs } from '../../core/duration.ts';
import { invalid } from '../../core/errors.ts';
import { DEFAULT_LEASE_MS } from '../../core/liveness.ts';
import { unlessRefused, visit } from '../../engines/queue/index.ts';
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
        await sessions(ensemble),
        await members(ensemble),
        await grants(ensemble),
        access(acl.text),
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

async function sessions(ensemble: Ensemble): Promise<Finding> {
  const { timeoutMs } = await ensemble.begin(DEFAULT_LEASE_MS);
  const check = 'sessions';
  const message = `a hold with the default lease has a session of ${formatMs(timeoutMs)}`;
  if (timeoutMs === DEFAULT_LEASE_MS || ensemble.isBorrowed) return { check, level: 'ok', message };
  const remedy = "set a lease within the server's minSessionTimeout and maxSessionTimeout, or widen those";
  return { check, level: 'warning', message, remedy };
}

function members(ensemble: Ensemble): Promise<Finding> {
  const check = 'members';
  return unlessRefused(check, 'warning', async () => {
    const config = await (await ensemble.common()).data('/zookeeper/config');
    if (!config) return { check, level: 'ok', message: "not known: the client's chroot hides them" };
    const voters = config.text.match(/:participant\b/g)?.length ?? 1;
    if (voters >= 3) return { check, level: 'ok', message: `${voters} servers vote` };
    const message = `with ${voters} of them voting, locks are unavailable while any server is down`;
    return { check, level: 'warning', message, remedy: 'run three or five servers' };
  });
}

function grants(ensemble: Ensemble): Promise<Finding> {
  const check = 'grants';
  return unlessRefused(check, 'error', async () => {
    await new ZookeeperStore(ensemble).nextToken();
    return { check, level: 'ok', message: `this user may write under ${ensemble.layout.root}` };
  });
}

function access(acl: string): Finding {
  const check = 'acl';
  if (acl !== OPEN_ACL) return { check, level: 'ok', message: 'new nodes get an ACL of their own' };
  const remedy = 'put a user and password in the URL, or set acl=';
  return { check, level: 'warning', message: 'any client of this ensemble can delete a lock', remedy };
}
