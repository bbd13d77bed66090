// Stands in for a deployment: starts three copies of an example at once, in an empty folder that they share.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';

const example = process.argv[2];
if (!example) {
  console.error('Usage: npx tsx replicas.ts EXAMPLE.ts');
  process.exit(64);
}

const cwd = await mkdtemp(join(tmpdir(), 'holdfast-example-'));
const execArgv = ['--import', import.meta.resolve('tsx')];

await Promise.all(
  ['a', 'b', 'c'].map(async (REPLICA) => {
    const replica = fork(resolve(example), { cwd, execArgv, env: { ...process.env, REPLICA } });
    const [status] = await once(replica, 'exit');
    if (status !== 0) process.exitCode = 1;
  }),
);
await rm(cwd, { recursive: true });
