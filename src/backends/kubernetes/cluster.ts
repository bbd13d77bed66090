import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, join } from 'node:path';
import { invalid } from '../../core/errors.ts';
import type { Config } from '../../kit/config.ts';
import { checkPattern, httpUrl, text, type ValuesOf } from '../../kit/settings.ts';
import { readTextFile, readTls, refuseWithoutTls, type TlsOptions } from '../../kit/tls.ts';
import { formatHost } from '../../kit/url.ts';
import { readKubeconfig } from './kubeconfig.ts';

/** @see https://kubernetes.io/docs/tasks/run-application/access-api-from-pod/ */
const POD_ACCOUNT = '/var/run/secrets/kubernetes.io/serviceaccount';

// The aliases are kubectl's flags.
export const SETTINGS = {
  server: httpUrl(),
  ca: text({ aliases: ['certificate-authority'] }),
  tokenFile: text({ aliases: ['token-file'] }),
  cert: text({ aliases: ['client-certificate'] }),
  key: text({ aliases: ['client-key'] }),
  kubeconfig: text(),
  context: text(),
};

/** What the URL and the options say. */
export interface ClusterTarget extends ValuesOf<typeof SETTINGS> {
  readonly namespace: string | undefined;
}

/** An API server, a namespace on it, and how to log in. */
export interface Cluster {
  readonly server: URL;
  readonly namespace: string;
  readonly tls: TlsOptions;
  readonly token?: string | undefined;
  readonly tokenFile?: string | undefined;
}

export function configure({ settings, address }: Config<typeof SETTINGS>): ClusterTarget {
  const { hosts = [], path = '', user, password } = address ?? {};
  if (hosts.length > 1 || hosts[0]?.port !== undefined || !/^\/?$/.test(path) || user || password)
    throw invalid('the URL must be kubernetes://NAMESPACE; the API server goes in ?server=https://HOST:PORT');
  const namespace = hosts[0] && checkNamespace(hosts[0].host);
  const { server, ca, tokenFile, cert, key, kubeconfig, context } = settings;
  if (server && (kubeconfig ?? context)) throw invalid('give server or a kubeconfig and context, not both');
  if (server && !namespace)
    throw invalid('with server, the URL must name the namespace: kubernetes://NAMESPACE');
  if (server && !/^https:/i.test(server))
    refuseWithoutTls({ ca, tokenFile, cert, key }, 'give an https:// server');
  return { ...settings, namespace };
}

/** Fills in what the URL leaves out, from a kubeconfig or from the pod. What the URL gives overrides those. */
export async function findCluster(target: ClusterTarget): Promise<Cluster> {
  const found = await discover(target);
  return {
    ...found,
    namespace: checkNamespace(found.namespace),
    tls: { ...found.tls, ...readTls(target) },
    tokenFile: target.tokenFile ?? found.tokenFile,
  };
}

async function discover({ server, namespace, ca, kubeconfig, context }: ClusterTarget): Promise<Cluster> {
  if (server) return { server: new URL(server), namespace: namespace ?? '', tls: {} };
  const { KUBECONFIG, KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port = '443' } = process.env;
  const named = kubeconfig ? [kubeconfig] : KUBECONFIG?.split(delimiter).filter(Boolean);
  if (host && !named?.length && !context) {
    return {
      server: new URL(`https://${formatHost({ host, port: Number(port) })}`),
      namespace: namespace ?? readTextFile(`${POD_ACCOUNT}/namespace`, "the pod's service account").trim(),
      tls: ca ? {} : readTls({ ca: `${POD_ACCOUNT}/ca.crt` }, { ca: "the pod's service account" }),
      tokenFile: `${POD_ACCOUNT}/token`,
    };
  }
  const files = (named?.length ? named : [join(homedir(), '.kube', 'config')]).filter(
    (file) => kubeconfig || existsSync(file),
  );
  if (files.length === 0)
    throw invalid(
      'no cluster was found: run in a pod, set KUBECONFIG, or add ?server=&ca=&tokenFile= to the URL',
    );
  const cluster = await readKubeconfig(files, context);
  return { ...cluster, namespace: namespace ?? cluster.namespace };
}

function checkNamespace(name: unknown): string {
  return checkPattern(
    name,
    'the Kubernetes namespace',
    /^[a-z\d]([a-z\d-]{0,61}[a-z\d])?$/,
    'up to 63 of a-z 0-9 -',
  );
}
