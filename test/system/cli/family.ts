import type { Run } from './shell.ts';

/**
 * A line of shell whose processes all ignore SIGTERM: the shell, a child, a child in a session of its own, a
 * child with no environment, and an orphan in a session of its own.
 */
export const FAMILY = [
  'trap "" TERM',
  'sleep 300 & child=$!',
  'setsid sleep 300 & apart=$!',
  'env -i sleep 300 & bare=$!',
  'orphan=$(setsid sleep 300 >/dev/null & echo $!)',
  'echo "family $PPID $$ $child $apart $bare $orphan."',
  'wait',
].join('; ');

/** The pids of holdfast and of a `FAMILY`, once all have started. */
export async function familyOf(run: Run) {
  const [supervisor, ...members] = (await run.prints(/family ([\d ]+)\./))[1].split(' ').map(Number);
  return { supervisor, members };
}
