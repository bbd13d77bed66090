import { loadDriver } from '../../kit/driver.ts';
import { ignore } from '../../util/errors.ts';
import { lazy } from '../../util/lazy.ts';

const CURRENT_PROCESS = -1;
const BASIC_PROCESS_ID_LIST = 3;
const EXTENDED_LIMIT_INFORMATION = 9;
const LIMIT_BREAKAWAY_OK = 0x800;
const LIMIT_KILL_ON_JOB_CLOSE = 0x2000;
const MOST_LISTED = 4096;
const WORDS_PER_POINTER = process.arch === 'ia32' ? 1 : 2;
const LIMITS_BYTES = process.arch === 'ia32' ? 112 : 144;

interface Koffi {
  load(library: string): { func(signature: string): (...args: unknown[]) => number };
}

/**
 * Windows' record of every process that this one starts, however indirectly.
 * @see https://learn.microsoft.com/windows/win32/procthread/job-objects
 */
export interface JobObject {
  /** The pids of those that are still running. */
  descendants(): number[];
  /** Whether Windows kills them when this process ends, however it ends. */
  setKillOnExit(isOn: boolean): void;
}

/**
 * Puts this process in a new job object, so that its children are in it from their first instruction. Node's own
 * job object does not do: it lets grandchildren go. Returns nothing if koffi is missing or Windows refuses.
 */
export const joinJobObject = lazy(async (): Promise<JobObject | undefined> => {
  const koffi = await loadDriver<Koffi>('file', 'koffi').catch(ignore);
  if (!koffi) return undefined;
  const kernel = koffi.load('kernel32.dll');
  const create = kernel.func('intptr_t __stdcall CreateJobObjectW(void *, void *)');
  const assign = kernel.func('int __stdcall AssignProcessToJobObject(intptr_t, intptr_t)');
  const set = kernel.func('int __stdcall SetInformationJobObject(intptr_t, int, void *, uint32)');
  const query = kernel.func('int __stdcall QueryInformationJobObject(intptr_t, int, void *, uint32, void *)');
  const job = create(null, null);
  if (!job || !assign(job, CURRENT_PROCESS)) return undefined;

  return {
    descendants() {
      // Two counts, of which the second is of the pids that follow. Each pid is as wide as a pointer.
      const list = new Uint32Array(2 + MOST_LISTED * WORDS_PER_POINTER);
      query(job, BASIC_PROCESS_ID_LIST, list, list.byteLength, null);
      const pids = Array.from(
        { length: list[1] ?? 0 },
        (_, index) => list[2 + index * WORDS_PER_POINTER] ?? 0,
      );
      return pids.filter((pid) => pid !== 0 && pid !== process.pid);
    },
    setKillOnExit(isOn) {
      // The flags follow two 64-bit time limits. A program that asks to leave the job may, or it would fail to start.
      const limits = new Uint32Array(LIMITS_BYTES / 4);
      limits[4] = LIMIT_BREAKAWAY_OK | (isOn ? LIMIT_KILL_ON_JOB_CLOSE : 0);
      set(job, EXTENDED_LIMIT_INFORMATION, limits, limits.byteLength);
    },
  };
});
