import { readFileSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect, type Held, type Locks } from 'holdfast';

export type Request = { url: string } & (
  | { job: 'write' | 'read' | 'permit'; name: string }
  | { job: 'release' }
  | { job: 'count'; path: string; times: number }
);

const clients = new Map<string, Locks>();
let held: Held | undefined;

async function serve(request: Request): Promise<void> {
  const locks = clients.get(request.url) ?? (await connect(request.url, { owner: 'worker', lease: '60s' }));
  clients.set(request.url, locks);
  if (request.job === 'write') held = await locks.mutex(request.name).acquire({ lease: '5s' });
  if (request.job === 'read') held = await locks.lock(request.name, 'shared').acquire();
  if (request.job === 'permit') held = await locks.semaphore(request.name, { limit: 2 }).acquire();
  if (request.job === 'release') await held?.release();
  if (request.job === 'count') {
    for (let turn = 0; turn < request.times; turn++)
      await locks.mutex('counter').run((held) => append(request.path, held));
  }
}

/** Two holders at once would lose a token. */
async function append(path: string, held: Held): Promise<void> {
  const tokens = JSON.parse(readFileSync(path, 'utf8'));
  tokens.push(await held.fence());
  await sleep(1);
  writeFileSync(path, JSON.stringify(tokens));
}

process.on('disconnect', () => process.exit());
process.on('message', (request: Request) =>
  serve(request).then(
    () => process.send?.({}),
    (error) => process.send?.({ error: error.stack }),
  ),
);
