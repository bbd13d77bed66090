import { compare } from './compare.ts';
import { describeMachine } from './machine.ts';
import { connections } from './parts/connections.ts';
import { consume } from './parts/consume.ts';
import { held } from './parts/held.ts';
import { idle } from './parts/idle.ts';
import { burst, stall } from './parts/overload.ts';
import { queue } from './parts/queue.ts';
import { requests } from './parts/requests.ts';
import { startUp } from './parts/start-up.ts';
import { waiters } from './parts/waiters.ts';
import { wakeUps } from './parts/wake-ups.ts';
import { publish } from './publish.ts';
import { type Part, progress, renderSection } from './report.ts';
import { refuse, settings, wanted } from './settings.ts';
import { compileWorker, PROFILES } from './team.ts';

const PARTS: Part[] = [
  burst,
  stall,
  startUp,
  held,
  connections,
  waiters,
  queue,
  idle,
  requests,
  wakeUps,
  consume,
];

compileWorker();

const { standings, sections } = await compare();
for (const section of sections) console.log(renderSection(section));

for (const { name, backends, isConcurrent, measure, title, caption } of PARTS) {
  const runs = [];
  for (const backend of backends.filter((backend) => wanted(name, backend))) {
    progress(backend, name);
    runs.push(isConcurrent ? measure(backend) : await measure(backend));
  }
  const rows = (await Promise.all(runs)).flat();
  if (rows.length === 0) continue;
  sections.push({ title, caption, rows });
  console.log(renderSection(sections.at(-1)));
}
if (sections.length === 0) refuse('None of those parts runs on those back ends.');

const machine = describeMachine();
console.log(machine);
progress('done');
if (settings.quick) console.log('This was a quick run: its figures mean nothing.');
if (settings.cpuProf) console.log(`Profiling slowed holdfast alone. The profiles are in ${PROFILES}`);
if (settings.write) publish({ machine, standings, sections });
