import { dirname, resolve } from 'node:path';
import { invalid, LockError } from '../../core/errors.ts';
import { loadDriver } from '../../kit/driver.ts';
import { readTextFile, readTls } from '../../kit/tls.ts';
import { quote } from '../../util/text.ts';
import type { Cluster } from './cluster.ts';

const YAML = { name: 'yaml', bundled: () => import('yaml' as string) };

/** Ways to reach the server or log in that need a program or a client library. Ignoring one would be unsafe. */
const UNSUPPORTED_FIELDS = ['exec', 'auth-provider', 'username', 'as', 'as-groups', 'proxy-url'];

type Fields = Readonly<Record<string, string | undefined>>;
type Kind = 'cluster' | 'user' | 'context';

/** @see https://kubernetes.io/docs/reference/config-api/kubeconfig.v1/ */
type Kubeconfig = { readonly 'current-context'?: string } & {
  readonly [K in Kind as `${K}s`]?:
    | readonly ({ readonly name: string } & Partial<Record<Kind, Fields>>)[]
    | null;
};

/** Reads one context. Of several files, the first that has a name wins, as in kubectl. */
export async function readKubeconfig(files: readonly string[], wanted: string | undefined): Promise<Cluster> {
  const configs = await Promise.all(files.map(async (file) => ({ file, config: await parse(file) })));

  function find(kind: Kind, name: string | undefined) {
    for (const { file, config } of configs) {
      const fields = config[`${kind}s`]?.find((entry) => entry.name === name)?.[kind];
      if (!fields) continue;
      const unsupported = UNSUPPORTED_FIELDS.find((field) => fields[field]);
      if (unsupported) {
        const remedy = 'run `kubectl proxy` and give its address as ?server=, or give a tokenFile';
        throw new LockError('UNSUPPORTED', `holdfast cannot use the kubeconfig's ${unsupported}: ${remedy}`);
      }
      const path = (field: string): string | undefined =>
        fields[field] && resolve(dirname(file), fields[field]);
      const pem = (field: string): string | undefined => {
        const data = fields[`${field}-data`];
        return data ? Buffer.from(data, 'base64').toString() : readTls({ ca: path(field) }, { ca: field }).ca;
      };
      return { fields, path, pem };
    }
    throw invalid(`the kubeconfig has no ${name ? `${kind} ${quote(name)}` : `current ${kind}`}`);
  }

  const current = configs.map(({ config }) => config['current-context']).find(Boolean);
  const context = find('context', wanted ?? current).fields;
  const cluster = find('cluster', context.cluster);
  const user = context.user ? find('user', context.user) : undefined;
  const { server = '' } = cluster.fields;
  if (!URL.canParse(server)) throw invalid("the kubeconfig's cluster has no valid server");
  return {
    server: new URL(server),
    namespace: context.namespace || 'default',
    tls: {
      ca: cluster.pem('certificate-authority'),
      cert: user?.pem('client-certificate'),
      key: user?.pem('client-key'),
      servername: cluster.fields['tls-server-name'],
      rejectUnauthorized: String(cluster.fields['insecure-skip-tls-verify']) !== 'true',
    },
    token: user?.fields.token,
    tokenFile: user?.path('tokenFile'),
  };
}

async function parse(file: string): Promise<Kubeconfig> {
  const text = readTextFile(file, 'kubeconfig').trim();
  const parser = text.startsWith('{') ? JSON : await loadDriver<Pick<JSON, 'parse'>>('kubernetes', YAML);
  try {
    return Object(parser.parse(text));
  } catch {
    // The parser's error may quote a token.
    throw invalid(`the kubeconfig ${quote(file)} is neither valid YAML nor JSON`);
  }
}
