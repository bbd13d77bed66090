import { execFile } from 'node:child_process';

/**
 * Defines `process_tree ID COMMAND [PID...]`, which prints a line for the command and each live descendant: its
 * pid, and 1 if it is in the command's process group. It is a shell function because the watchdog needs it too.
 *
 * No single test finds every descendant. A process is included if it is in a group that the command leads,
 * has the run's marker variable in its environment, is among the PIDs, or has a parent that is included.
 *
 * Without a COMMAND, no group is included. In awk an unset value equals 0, which can be the group of init.
 */
export const PROCESS_TREE_SCRIPT = String.raw`
processes() {
  if [ -r /proc/self/stat ]; then
    grep -ls "HOLDFAST_RUN_$1=" /proc/[0-9]*/environ
    cat /proc/[0-9]*/stat
  else
    ps -A -E -ww -o pid= -o state= -o ppid= -o pgid= -o command=
  fi
}
process_tree() {
  id=$1; shift
  processes "$id" | LC_ALL=C awk -v id="$id" -v known="$*" -v supervisor="$PPID" '
    BEGIN { for (n = split(known, pids); n > 0; n--) ours[pids[n]]; command = known ? pids[1] : "none" }
    /^\/proc/ { split($0, path, "/"); ours[path[3]]; next }
    { sub(/^ */, ""); if ($2 ~ /^\(/) sub(/\(.*\) /, "") }
    $2 ~ /^Z/ { next }
    { parent[$1] = $3; group[$1] = $4 }
    $4 == command || index($0, "HOLDFAST_RUN_" id "=") { ours[$1] }
    END {
      do {
        grew = 0
        for (p in parent) if (!(p in ours) && (parent[p] in ours)) { ours[p]; grew = 1 }
      } while (grew)
      for (p in parent) if (p in ours) print p, (group[p] == command || group[p] == group[supervisor])
    }'
}`;

export interface TreeProcess {
  readonly pid: number;
  /** Whether a signal to the command's process group reaches it. */
  readonly inGroup: boolean;
}

/** The variable that marks a run's processes. Each run has its own, so that runs can nest. */
export function markerVariable(id: string): string {
  return `HOLDFAST_RUN_${id}`;
}

/** `pids` are the command and then any known descendants. Returns an empty list if there is no shell. */
export function findProcessTree(id: string, pids: readonly number[]): Promise<TreeProcess[]> {
  const args = ['-c', `${PROCESS_TREE_SCRIPT}\nprocess_tree "$@"`, 'sh', id, ...pids.map(String)];
  return new Promise((resolve) => {
    execFile('/bin/sh', args, { env: helperEnv() }, (_, lines) => {
      const processes = [...lines.matchAll(/^(\d+) (\d)$/gm)];
      resolve(processes.map(([, pid, inGroup]) => ({ pid: Number(pid), inGroup: inGroup === '1' })));
    });
  });
}

/** The environment of helper shells: standard tools first on `PATH`, and none of the user's secrets. */
export function helperEnv(): NodeJS.ProcessEnv {
  return { PATH: `/usr/bin:/bin:${process.env.PATH}` };
}

/** A negative pid is a group. The process may be gone, or may not be ours to signal. */
export function send(pid: number, signal: NodeJS.Signals): void {
  try {
    process.kill(pid, signal);
  } catch {}
}
