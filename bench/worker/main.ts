// One measured process. It opens one library, and runs the tasks that its parent sends, one at a time.
import { callerTasks } from './caller.ts';
import { consumerTasks } from './consumer.ts';
import { hoarderTasks } from './hoarder.ts';
import { LIBRARIES, type Library, type Tuning } from './libraries.ts';

export interface Assignment extends Tuning {
  library: Library;
  url: string;
  name: string;
}

export type Tasks = typeof tasks;

const { library, url, name, ...tuning }: Assignment = JSON.parse(process.argv[2]);
const acquire = await LIBRARIES[library](url, tuning);
const tasks = { ...callerTasks(acquire, name), ...hoarderTasks(acquire, name), ...consumerTasks(url) };

// A task that fails ends the process, and the parent reports that.
process.on('message', async ({ task, input }) => process.send({ output: await tasks[task](input) }));
process.on('disconnect', () => process.exit());
process.send({});
