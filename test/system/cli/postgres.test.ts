// Servers: postgres

import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { Relay } from '../../../src/testing/relay.ts';
import { freePort, HOST } from '../../support/servers/ports.ts';
import { queryPostgres, startPostgres } from '../../support/servers/postgres.ts';
import { PROCESS_TREE, processTreeOf } from './process-tree.ts';
import { isAtWork, queued, Shell, SIDE_BY_SIDE } from './shell.ts';

const PASSWORD = 'hunter2';
const postgres = await startPostgres({ password: PASSWORD });
const { url } = postgres;
// Leases get a database of their own, since the command warns where both engines are in use.
await postgres.query('CREATE DATABASE leases');
const leases = `${url.replace(/postgres$/, 'leases')}?engine=lease`;

describe('the command on PostgreSQL', SIDE_BY_SIDE, () => {
  it('replicas that start together run one at a time, with rising tokens', async () => {
    const shell = new Shell({ url });
    const locks = await shell.connect();
    const gate = await locks.mutex('migrate').acquire();
    const job = 'echo "in $HOLDFAST_FENCE" >> log; sleep 0.05; echo "out $HOLDFAST_FENCE" >> log';
    const replicas = Array.from({ length: 5 }, () => shell.output('run migrate --fence -c', job));
    await queued(locks, 'migrate', 5);
    await gate.release();
    await Promise.all(replicas);
    const log = readFileSync(join(shell.folder, 'log'), 'utf8');
    const tokens = [...new Set(log.match(/\d+/g))].map(Number).sort((a, b) => a - b);
    assert.equal(tokens.length, 5);
    assert.equal(log, tokens.map((token) => `in ${token}\nout ${token}\n`).join(''));
  });

  for (const engine of ['session', 'lease']) {
    it(`cut off from the server, the process tree is stopped before the next ${engine} lock is granted`, async (t) => {
      const direct = engine === 'lease' ? leases : url;
      const relay = await Relay.start(direct);
      t.after(() => relay.close());
      const run = new Shell({ url: relay.url }).start('run cut --lease 4 --kill-after 0.3 -c', PROCESS_TREE);
      const { members } = await processTreeOf(run);
      const locks = await new Shell({ url: direct }).connect();
      const successor = locks.mutex('cut').run(() => members.filter(isAtWork));
      relay.silence();
      assert.deepEqual(await successor, []);
      const { status, stderr } = await run.done;
      assert.match(stderr, /^holdfast: lock "cut" was lost: .*\n$/);
      assert.equal(status, 76);
    });
  }

  it('a wait and a watch both outlast an outage', async (t) => {
    const relay = await Relay.start(url);
    t.after(() => relay.close());
    const shell = new Shell({ url: relay.url });
    const locks = await new Shell({ url }).connect();
    const held = await locks.mutex('outage').acquire();
    const [waiter, watch] = [shell.output('run outage -- echo ran'), shell.start('show outage --watch')];
    await watch.prints(/with 1 waiter/);
    relay.refuse();
    await watch.prints(/unavailable/, 'stderr');
    await held.release();
    relay.restore();
    assert.equal(await waiter, 'ran\n');
    await watch.prints(/is free\./);
    watch.child.kill('SIGTERM');
    assert.equal((await watch.done).status, 143);
  });

  it('--force needs --kill-session, says what else ends, and the holder hears', async () => {
    const shell = new Shell({ url });
    const holder = await shell.hold('stuck --owner batch-7');
    assert.match(await shell.output('show stuck'), /^exclusive +batch-7/m);
    await shell.fails(75, /held by batch-7/, 'run stuck -n -- true');
    await shell.fails(64, /transaction and other locks there; add --kill-session/, 'release stuck --force');
    assert.equal(await shell.output('release stuck --force --kill-session'), 'Ended 1 hold on "stuck".\n');
    assert.equal((await holder.done).status, 76);
  });

  it('--kill-session counts the other locks that it ends', async () => {
    const shell = new Shell({ url });
    const locks = await shell.connect({ owner: 'two-locks' });
    await Promise.all([locks.mutex('first').acquire(), locks.mutex('second').acquire()]);
    await shell.fails(64, /the holder has 1 more/, 'release first --force');
    const said = await shell.output('release first --force --kill-session');
    assert.equal(said, 'Ended 1 hold on "first", and 1 other lock with it.\n');
  });

  it('a server that is down or refuses gives 69, and the password is never shown', async () => {
    const down = `postgres://app:${PASSWORD}@${HOST}:${await freePort()}/app`;
    for (const url of [down, postgres.url.replace(PASSWORD, `${PASSWORD}-wrong`)]) {
      for (const words of ['run x -- echo ran', 'list', 'doctor', 'init']) {
        const { status, stdout, stderr } = await new Shell({ url }).run(words);
        assert.equal(status, 69, words);
        assert.match(stdout + stderr, /ECONNREFUSED|authentication failed/);
        assert.doesNotMatch(stdout + stderr, RegExp(`${PASSWORD}|^ran|^ +at `, 'm'));
      }
    }
  });

  it('doctor begins with where the locks are', async () => {
    const shell = new Shell({ url: `${url}?engine=lease` });
    const { host: server, pathname } = new URL(url);
    const database = pathname.slice(1);
    assert.deepEqual((await shell.output('doctor --namespace', 'shop ')).split('\n\n')[0].split('\n'), [
      'back end   postgres',
      `server     ${server}`,
      `database   ${database}`,
      'schema     public',
      'table      holdfast_locks',
      'engine     lease',
      'namespace  "shop "',
      'TLS        no',
    ]);
    const { place } = JSON.parse(await shell.output('doctor --json'));
    const table = 'holdfast_locks';
    assert.deepEqual(place, {
      server,
      database,
      schema: 'public',
      table,
      engine: 'lease',
      tls: false,
      namespace: '',
    });
  });

  it("schema's script is all that an unprivileged role needs, and --drop undoes it", async () => {
    await postgres.query(`CREATE ROLE app LOGIN PASSWORD '${PASSWORD}'; CREATE SCHEMA ops`);
    const settings = '?engine=lease&createSchema=false&table=ops.locks';
    const app = new Shell({ url: url.replace('//postgres', '//app') + settings });
    const sick = await app.run('doctor');
    assert.equal(sick.status, 69);
    assert.match(sick.stdout, /holdfast (init|schema)/);

    await postgres.query(await app.output('schema --grant-to app'));
    await app.output('run x --fence --cooldown 1h -- true');
    assert.match(await app.output('doctor'), /Locks work here/);
    await postgres.query(await app.output('schema --drop'));
    assert.deepEqual(
      await postgres.query("SELECT 1 FROM pg_class WHERE relnamespace = 'ops'::regnamespace"),
      [],
    );
  });

  it('list streams 100,000 locks through a small heap, and stops at a closed pipe', async () => {
    const shell = new Shell({ url: `${leases}&table=many` });
    await shell.output('acquire seed --lease 1h --note', 'n'.repeat(400));
    await queryPostgres(
      leases,
      `INSERT INTO many (id, version, body, written_at, keep_until)
      SELECT id || n, version, replace(body, 'seed', 'copy' || n), written_at, keep_until
      FROM many, generate_series(1, 99999) AS n WHERE id LIKE 'lock.%'; ANALYZE many`,
    );
    // The notes alone come to 40 MB.
    shell.env.NODE_OPTIONS = '--max-old-space-size=32 --max-semi-space-size=2';
    const counted = await shell.script('holdfast list | wc -l').done;
    assert.deepEqual([Number(counted.stdout), counted.stderr], [100_001, '']);
    const cut = await shell.script('(holdfast list --json; echo $? >&2) | head -c 8').done;
    assert.deepEqual([cut.stdout, cut.stderr], ['[{"name"', '0\n']);
  });

  it('init can be run twice', async () => {
    const shell = new Shell({ url: `${url}?engine=lease&createSchema=false&table=twice` });
    await shell.output('init');
    const id = (await shell.output('acquire x --lease 1h')).trim();
    assert.equal(JSON.parse(await shell.output('init --json')).backend, 'postgres');
    await shell.output('release x', id);
  });
});
