import { ignore } from './errors.ts';

/** Runs a task once the tasks given before it have settled. */
export type Serial = <T>(task: () => Promise<T>) => Promise<T>;

/** Returns a function that runs tasks one at a time, in order. A task that fails does not stop the next. */
export function serial(): Serial {
  let last: Promise<unknown> = Promise.resolve();
  return (task) => {
    const result = last.then(task);
    last = result.catch(ignore);
    return result;
  };
}
