import type { Finding } from '../../core/contracts.ts';
import { checkAccess, checkClock, finding } from '../../kit/doctor.ts';
import type { Connection } from '../../kit/lazy-client.ts';
import { checkPattern } from '../../kit/settings.ts';
import type { StoreAdmin } from '../../kit/store/spec.ts';
import type { LeaseApi } from './api.ts';
import type { ClusterTarget } from './cluster.ts';

const VERBS = ['get', 'list', 'watch', 'create', 'update', 'delete'];

export const admin: StoreAdmin<ClusterTarget, LeaseApi> = {
  /** A manifest for `kubectl apply -f -`, or with `drop` the commands that undo it. */
  schema({ namespace }, { grantTo = 'default', drop }) {
    const account = checkPattern(
      grantTo,
      'the service account',
      /^[a-z\d][a-z\d.-]{0,252}$/,
      'made of a-z 0-9 . -',
    );
    const inNamespace = namespace ? `, namespace: "${namespace}"` : '';
    if (drop) {
      const kubectl = `kubectl${namespace ? ` --namespace ${namespace}` : ''} delete`;
      return `${kubectl} rolebinding holdfast-${account}\n${kubectl} role holdfast\n${kubectl} leases --selector app.kubernetes.io/managed-by=holdfast\n`;
    }
    return `apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: { name: holdfast${inNamespace} }
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [${VERBS.join(', ')}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: { name: holdfast-${account}${inNamespace} }
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: holdfast }
subjects:
  - { kind: ServiceAccount, name: "${account}"${inNamespace} }
`;
  },

  diagnose: async (connection) => [
    await checkVerbs(connection),
    await checkAccess(
      'namespace',
      'it exists, and admits a Lease',
      'error',
      connection.use((api, { signal }) =>
        api.leases('POST', '?dryRun=All', signal, { metadata: { generateName: 'holdfast-' } }),
      ),
    ),
    await checkClock(
      () => connection.use(async (api, { signal }) => (await api.send('GET', '/version', signal)).now),
      1000,
    ),
  ],
};

async function checkVerbs(connection: Connection<LeaseApi>): Promise<Finding> {
  const isAllowed = (verb: string): Promise<boolean | undefined> =>
    connection.use(async (api, { signal }) => {
      const { namespace } = api.cluster;
      const spec = {
        resourceAttributes: { namespace, verb, group: 'coordination.k8s.io', resource: 'leases' },
      };
      const path = '/apis/authorization.k8s.io/v1/selfsubjectaccessreviews';
      return (await api.send<{ status: { allowed: boolean } }>('POST', path, signal, { spec })).value?.status
        .allowed;
    });
  const allowed = await Promise.all(VERBS.map(isAllowed));
  const denied = VERBS.filter((_, index) => !allowed[index]);
  return finding(
    'role',
    'this account may use leases',
    denied.length > 0 && {
      // Without `watch`, waiters poll.
      level: denied.join() === 'watch' ? 'warning' : 'error',
      message: `this account may not ${denied.join(', ')} leases`,
      remedy: 'apply the Role and the binding that `holdfast schema --grant-to ACCOUNT` prints',
    },
  );
}
