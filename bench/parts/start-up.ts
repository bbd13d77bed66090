import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { tempFolder } from '../../test/support/servers/process.ts';
import { figure, median, withSpread } from '../figures.ts';
import type { Part } from '../report.ts';
import { SERVERS } from '../servers.ts';
import { rounds } from '../settings.ts';
import { cleanEnv } from '../team.ts';

export const COMMAND = fileURLToPath(new URL('../../dist/cli.cjs', import.meta.url));

function timeNode(args: string[]): number {
  const startedAt = performance.now();
  execFileSync(process.execPath, args, { env: cleanEnv, stdio: ['ignore', 'ignore', 'inherit'] });
  return performance.now() - startedAt;
}

export const startUp: Part<'file'> = {
  name: 'start-up',
  backends: ['file'],
  title: 'Start-up of the command',
  caption: 'An uncontended `holdfast run NAME -- true` on files, in turns with Node on an empty script.',
  async measure() {
    const { url } = await SERVERS.file();
    const empty = join(tempFolder('empty'), 'empty.cjs');
    writeFileSync(empty, '');
    const round = () => [timeNode([empty]), timeNode([COMMAND, 'run', 'bench', '--url', url, '--', 'true'])];

    // The command's first run writes its code cache.
    round();
    const times = Array.from({ length: rounds(21) }, round);
    const nodeMs = times.map(([ms]) => ms);
    const commandMs = times.map(([, ms]) => ms);
    return [
      {
        'Node, ms': withSpread(nodeMs),
        'holdfast run, ms': withSpread(commandMs),
        'Times as long': figure(median(commandMs) / median(nodeMs)),
      },
    ];
  },
};
