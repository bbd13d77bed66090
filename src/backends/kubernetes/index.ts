import { defineStore, type StoreDefinition } from '../../kit/store/define.ts';
import { admin } from './admin.ts';
import { connect, errors, KUBERNETES_ACCESS } from './api.ts';
import { configure, SETTINGS } from './cluster.ts';
import { leases, MOST_RECORD_BYTES } from './leases.ts';

/** How to reach the API server. Each option but `url` may also be a parameter of the URL. */
export interface KubernetesOptions {
  /** `kubernetes://NAMESPACE`, or `kubernetes:` for the namespace of the pod or of the kubeconfig's context. */
  url: string;
  /** The API server's address. Default: from `KUBECONFIG`, else the pod's cluster, else `~/.kube/config`. */
  server?: string;
  /** The file of the certificate authority to trust. */
  ca?: string;
  /** The file of a bearer token. It is read for each request, so it may be replaced at any time. */
  tokenFile?: string;
  /** The file of a client certificate. */
  cert?: string;
  /** The file of the private key of `cert`. */
  key?: string;
  /** The path of a kubeconfig. One in YAML needs the `yaml` package. */
  kubeconfig?: string;
  /** The kubeconfig's context. Default: its current one. */
  context?: string;
}

/** Returns the Kubernetes back end. Locks are Lease objects. It needs no client library. */
export const kubernetes: StoreDefinition<KubernetesOptions> = defineStore({
  name: 'kubernetes',
  title: 'the Kubernetes API server',
  schemes: ['kubernetes', 'k8s'],
  accessKind: KUBERNETES_ACCESS,
  settings: SETTINGS,
  configure,
  connect,
  place: (_, connection) =>
    connection.use(async ({ cluster: { server, namespace } }) => ({
      server: server.href.replace(/\/$/, ''),
      container: namespace,
      tls: server.protocol === 'https:',
    })),
  errors,
  caRemedy: 'name its CA with ca=FILE',
  // `Date` and the time of a write are whole seconds.
  clock: { source: 'server', resolutionMs: 1000 },
  maxRecordBytes: MOST_RECORD_BYTES,
  pollMs: 250,
  // Every write goes through the cluster's own etcd.
  maxInFlight: 16,
  ...leases,
  admin,
});
