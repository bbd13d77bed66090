// Servers: kubernetes, etcd, openssl
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import { syncBuiltinESMExports } from 'node:module';
import { dirname, join } from 'node:path';
import { describe, test } from 'node:test';
import { kubernetes } from '../../../src/backends/kubernetes/index.ts';
import { connect } from '../../../src/index.ts';
import { fails, isBusy, isFree, pending, until } from '../../../src/testing/rig/expect.ts';
import { startKubernetes } from '../../support/servers/kubernetes.ts';
import { afterExit, tempFolder } from '../../support/servers/process.ts';
import { program } from '../../support/servers/programs.ts';

const server = await startKubernetes();
const { endpoint, tls, call, urlOf } = server;
const folder = tempFolder('kubernetes');
const LEASES = '/apis/coordination.k8s.io/v1/namespaces/default/leases';

async function open(t, url, options = {}) {
  const locks = await connect(url, options);
  t.after(() => locks.close());
  return locks;
}

function write(name, content) {
  fs.writeFileSync(join(folder, name), content);
  return join(folder, name);
}

function setEnv(t, variables) {
  for (const [name, value] of Object.entries(variables)) {
    const before = process.env[name];
    process.env[name] = value as string;
    t.after(() =>
      before === undefined ? delete process.env[name] : Object.assign(process.env, { [name]: before }),
    );
  }
}

/** Makes a service account in a new namespace, and returns a function that issues its tokens. */
async function account(namespace) {
  const accounts = `/api/v1/namespaces/${namespace}/serviceaccounts`;
  await call('POST', '/api/v1/namespaces', { metadata: { name: namespace } });
  await call('POST', accounts, { metadata: { name: 'app' } });
  return async () => (await call('POST', `${accounts}/app/token`, { spec: {} })).status.token;
}

async function applySchema(url, namespace, edit = (manifest) => manifest) {
  const manifest = edit(kubernetes({ url }).setup.schema({ drop: false, grantTo: 'app' }));
  const [role, binding] = manifest.split('---\n');
  await call('POST', `/apis/rbac.authorization.k8s.io/v1/namespaces/${namespace}/roles`, role);
  await call('POST', `/apis/rbac.authorization.k8s.io/v1/namespaces/${namespace}/rolebindings`, binding);
}

const kubeconfig = (user) => `apiVersion: v1
kind: Config
current-context: test
contexts:
- name: test
  context: {cluster: test, user: test, namespace: kube-public}
clusters:
- name: test
  cluster:
    server: ${endpoint}
    certificate-authority-data: ${btoa(tls.ca)}
users:
- name: test
  user: ${JSON.stringify(user)}
`;

const levels = async (url) => (await kubernetes({ url }).setup.diagnose()).map(({ level }) => level);

test('a Lease has a fixed name and layout', async (t) => {
  const locks = await open(t, server.url);
  await locks.mutex('job').run(async () => {
    const [{ metadata }] = await server.leases();
    const key = 'lock.job.7c85a92c8dd252956bbdd4cb378cc9ca';
    assert.equal(metadata.name, 'holdfast-lock-job-5d9531df3ff321dfd3c302a1be8fe79c');
    assert.deepEqual(metadata.labels, { 'app.kubernetes.io/managed-by': 'holdfast' });
    assert.equal(metadata.annotations['holdfast/key'], key);
    assert.equal(metadata.annotations['holdfast/keep-ms'], '30000');
    assert.equal(JSON.parse(metadata.annotations['holdfast/record']).v, 1);
  });
});

test('the printed Role is what an account needs, and a denial names it', async (t) => {
  const url = urlOf('shop', write('shop.token', await (await account('shop'))()));
  assert.match((await fails('UNAVAILABLE', connect(url))).message, /Role and the binding/);
  assert.equal((await levels(url))[0], 'error');
  await applySchema(url, 'shop');
  await until('the role applies', async () => (await levels(url)).join() === 'ok,ok,ok');
  const locks = await open(t, url);
  assert.equal(await locks.mutex('job').run((held) => held.fence()), 1);
  assert.deepEqual(await kubernetes({ url }).setup.locate(), {
    server: endpoint,
    container: 'shop',
    tls: true,
    engine: 'lease',
  });
});

test("a pod's account is found, and its token may be replaced", async (t) => {
  const issue = await account('pod');
  await applySchema(urlOf('pod'), 'pod');
  const files = { namespace: 'pod', 'ca.crt': tls.ca, token: await issue() };
  const { readFileSync } = fs;
  const mock = t.mock.method(fs, 'readFileSync', (path, ...rest) => {
    const [, name] = String(path).split('/var/run/secrets/kubernetes.io/serviceaccount/');
    return files[name] ?? readFileSync(path, ...rest);
  });
  syncBuiltinESMExports();
  t.after(() => {
    mock.mock.restore();
    syncBuiltinESMExports();
  });
  setEnv(t, {
    KUBECONFIG: '',
    KUBERNETES_SERVICE_HOST: '127.0.0.1',
    KUBERNETES_SERVICE_PORT: `${server.port}`,
  });
  await until('the role applies', async () => (await levels('kubernetes:'))[0] === 'ok');
  const locks = await open(t, 'kubernetes:');
  const held = await locks.mutex('job').acquire();
  assert.equal((await server.leases('pod')).length, 1);
  files.token = 'expired';
  assert.match((await fails('UNAVAILABLE', locks.inspect('job'))).message, /refused the login/);
  files.token = await issue();
  assert.equal(await held.release(), true);
});

test("a kubeconfig's token or certificate logs in, and its context names the namespace", async (t) => {
  await call('POST', '/apis/rbac.authorization.k8s.io/v1/clusterrolebindings', {
    metadata: { name: 'certificate' },
    roleRef: { apiGroup: 'rbac.authorization.k8s.io', kind: 'ClusterRole', name: 'cluster-admin' },
    subjects: [{ kind: 'User', name: 'localhost' }],
  });
  setEnv(t, { KUBECONFIG: write('token.yaml', kubeconfig({ token: 'test-token' })) });
  await (await open(t, 'kubernetes:')).mutex('job').acquire();
  write('client.key', tls.key);
  const file = write(
    'cert.yaml',
    kubeconfig({ 'client-certificate-data': btoa(tls.cert), 'client-key': 'client.key' }),
  );
  await until('the role applies', async () => (await levels(`kubernetes:?kubeconfig=${file}`))[0] === 'ok');
  await isBusy((await open(t, `kubernetes:?kubeconfig=${file}`)).mutex('job'));
  await isFree((await open(t, `kubernetes://default?kubeconfig=${file}`)).mutex('job'));
  const exec = write('exec.yaml', kubeconfig({ exec: { command: 'aws' } }));
  assert.match(
    (await fails('UNSUPPORTED', connect(`kubernetes:?kubeconfig=${exec}`))).message,
    /kubectl proxy/,
  );
  assert.match((await fails('INVALID', connect('kubernetes:?context=other'))).message, /no context "other"/);
});

test('a missing namespace, an unknown certificate and an oversized value each give the remedy', async (t) => {
  const missing = await open(t, urlOf('missing'));
  assert.match(
    (await fails('UNAVAILABLE', missing.mutex('job').acquire())).message,
    /namespace does not exist/,
  );
  assert.match((await fails('UNAVAILABLE', connect(server.url.replace(/&ca=[^&]*/, '')))).message, /ca=FILE/);
  const value = (await open(t, server.url)).guarded('large');
  await value.update(() => 'x'.repeat(200_000));
  assert.match(
    (
      await fails(
        'INVALID',
        value.update(() => 'x'.repeat(250_000)),
      )
    ).message,
    /too large|limit/,
  );
  assert.equal((await value.read()).value.length, 200_000);
});

test('a watch that ends with a 410 is set again, and wakes the waiter', async (t) => {
  const watches = [];
  // Stands where `kubectl proxy` would. The server itself sends a 410 only after minutes of history.
  const front = http.createServer(async (request, response) => {
    if (request.url.includes('watch=1') && watches.push(response) === 1) {
      response.write(`${JSON.stringify({ type: 'ERROR', object: { kind: 'Status', code: 410 } })}\n`);
      return;
    }
    const headers = { ...request.headers, authorization: 'Bearer test-token' };
    const { request: send } = await import('node:https');
    const forward = send(
      endpoint + request.url,
      { method: request.method, headers, ca: tls.ca, agent: false },
      (answer) => {
        response.writeHead(answer.statusCode, answer.headers).flushHeaders();
        answer.pipe(response);
      },
    );
    request.pipe(forward).on('error', () => response.destroy());
    response.on('close', () => forward.destroy());
  });
  await once(front.listen(0, '127.0.0.1'), 'listening');
  const held = await (await open(t, server.url)).mutex('watched').acquire();
  const url = `kubernetes://default?server=http://127.0.0.1:${(front.address() as { port: number }).port}`;
  const waiter = pending((await open(t, url, { poll: '1h' })).mutex('watched').acquire());
  t.after(() => front.close().closeAllConnections());
  await until('it watches again', () => watches[1]?.headersSent);
  await held.release();
  assert.equal(await (await waiter.result).release(), true);
  assert.equal(watches.length, 2);
});

test('wrong settings are refused before any request', () => {
  for (const [url, message] of [
    ['kubernetes://127.0.0.1:6443', /goes in \?server=/],
    ['kubernetes://Shop', /the Kubernetes namespace/],
    [`kubernetes:?server=${endpoint}`, /must name the namespace/],
    ['kubernetes://shop?server=http://127.0.0.1:1&tokenFile=token', /needs TLS/],
    ['kubernetes://shop?insecure-skip-tls-verify=true', /unknown URL parameter/],
  ] as const) {
    assert.throws(() => kubernetes({ url }), { code: 'INVALID', message });
  }
});

describe('beside kube-scheduler, which elects with client-go', () => {
  async function startScheduler(t, name) {
    const scheduler = join(dirname(await program('kubernetes')), 'kube-scheduler');
    const child = spawn(scheduler, [
      `--kubeconfig=${write('scheduler.yaml', kubeconfig({ token: 'test-token' }))}`,
      '--secure-port=0',
      '--leader-elect-resource-namespace=default',
      `--leader-elect-resource-name=${name}`,
      '--leader-elect-lease-duration=5s',
      '--leader-elect-renew-deadline=4s',
      '--leader-elect-retry-period=100ms',
    ]);
    const guard = afterExit('kill -s KILL "$1"', `${child.pid}`);
    t.after(() => guard.now());
    let log = '';
    child.stderr.on('data', (data) => {
      log += data;
    });
    await until('it campaigns', () => /attempting to acquire/i.test(log));
    return { child, isLeading: () => /successfully acquired/i.test(log) };
  }

  test('our hold keeps it out, and its hold keeps us out until it has died', async (t) => {
    const spec = async () => (await call('GET', `${LEASES}/contest`)).spec;
    const locks = await open(t, `${server.url}&interop=client-go`, { lease: '5s' });
    const held = await locks.mutex('contest').acquire();
    const scheduler = await startScheduler(t, 'contest');
    // Renewals within one second must each move the second that client-go sees.
    const seconds = [];
    for (let renewals = 0; renewals < 3; renewals++) {
      await held.renew();
      seconds.push(Math.floor(Date.parse((await spec()).renewTime) / 1000));
    }
    assert.ok(seconds[0] < seconds[1] && seconds[1] < seconds[2], seconds.join());
    await until(
      'two leases have passed',
      async () => Date.parse((await spec()).renewTime) / 1000 >= seconds[2] + 10,
    );
    assert.deepEqual([held.isHeld(), scheduler.isLeading()], [true, false]);

    assert.equal(await held.release(), true);
    await until('it leads', scheduler.isLeading);
    await fails('TIMEOUT', locks.mutex('contest').acquire({ timeout: '6s' }));
    scheduler.child.kill('SIGKILL');
    await locks.mutex('contest').acquire({ timeout: '1m' });
    assert.equal((await spec()).leaseTransitions, 2);
  });
});
