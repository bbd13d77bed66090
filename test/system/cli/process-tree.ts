import type { Run } from './shell.ts';

/**
 * A line of shell whose processes all ignore SIGTERM: the shell, a child, a child in a session of its own, a
 * child with no environment, and an orphan in a session of its own.
 */
export const PROCESS_TREE = [
  'trap "" TERM',
  'sleep 300 & child=$!',
  'setsid sleep 300 & apart=$!',
  'env -i sleep 300 & bare=$!',
  'orphan=$(setsid sleep 300 >/dev/null & echo $!)',
  'echo "tree $PPID $$ $child $apart $bare $orphan."',
  'wait',
].join('; ');

/** The pids of holdfast and of a `PROCESS_TREE`, once all have started. */
export async function processTreeOf(run: Run) {
  const [supervisor, ...members] = (await run.prints(/tree ([\d ]+)\./))[1].split(' ').map(Number);
  return { supervisor, members };
}
