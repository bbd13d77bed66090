import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import https from 'node:https';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { startEtcd } from './etcd.ts';
import { freePorts, HOST } from './ports.ts';
import { tempFolder } from './process.ts';
import { program } from './programs.ts';
import { Server } from './server.ts';
import { certificates } from './tls.ts';

const ADMIN_TOKEN = 'test-token';

/** A real API server on an etcd of its own. The certificate of `certificates()` logs in as the user `localhost`. */
export async function startKubernetes() {
  const [apiServer, tls, [port]] = await Promise.all([program('kubernetes'), certificates(), freePorts(1)]);
  const etcd = await startEtcd({ args: ['--unsafe-no-fsync'] });
  const folder = tempFolder('kubernetes');
  const endpoint = `https://${HOST}:${port}`;
  const tokenFile = join(folder, 'token');
  writeFileSync(tokenFile, `${ADMIN_TOKEN}\n`);
  writeFileSync(join(folder, 'tokens.csv'), `${ADMIN_TOKEN},tester,1,system:masters\n`);
  const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'prime256v1' });
  writeFileSync(join(folder, 'accounts.key'), privateKey.export({ type: 'sec1', format: 'pem' }));

  /** Sends a request as the administrator. A string body is YAML. */
  async function call(method: string, path: string, body?: object | string) {
    const type = typeof body === 'string' ? 'application/yaml' : 'application/json';
    const headers = { authorization: `Bearer ${ADMIN_TOKEN}`, 'content-type': type };
    const request = https.request(endpoint + path, { method, headers, ca: tls.ca, agent: false });
    const [response] = await once(
      request.end(typeof body === 'object' ? JSON.stringify(body) : body),
      'response',
    );
    const answer = await text(response);
    if (response.statusCode >= 300) throw new Error(`${method} ${path}: ${answer}`);
    return answer.startsWith('{') ? JSON.parse(answer) : answer;
  }

  const urlOf = (namespace: string, token = tokenFile) =>
    `kubernetes://${namespace}?server=${endpoint}&ca=${tls.caFile}&tokenFile=${token}`;
  const leases = async (namespace = 'default') =>
    (await call('GET', `/apis/coordination.k8s.io/v1/namespaces/${namespace}/leases`)).items;

  const server = new Server({
    url: urlOf('default'),
    port,
    folder,
    command: [
      apiServer,
      `--etcd-servers=${etcd.endpoint}`,
      `--bind-address=${HOST}`,
      `--advertise-address=${HOST}`,
      `--secure-port=${port}`,
      '--endpoint-reconciler-type=none',
      `--tls-cert-file=${tls.certFile}`,
      `--tls-private-key-file=${tls.keyFile}`,
      `--client-ca-file=${tls.caFile}`,
      '--token-auth-file=tokens.csv',
      '--authorization-mode=RBAC',
      `--service-account-issuer=${endpoint}`,
      '--service-account-key-file=accounts.key',
      '--service-account-signing-key-file=accounts.key',
      '--service-cluster-ip-range=10.0.0.0/24',
    ],
    stopSignal: 'SIGKILL',
    ready: () => call('GET', '/readyz').then(() => call('GET', '/api/v1/namespaces/default')),
  });
  return Object.assign(await server.start(), { etcd, endpoint, tokenFile, tls, call, urlOf, leases });
}
