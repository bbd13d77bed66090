import { isAbsolute, resolve } from 'node:path';
import { Worker } from 'node:worker_threads';
import { callerFile } from '../../util/caller.ts';
import type { ThreadData } from './messages.ts';
import { source } from './source.ts';

/** Starts the renewal thread. It loads drivers from where this module would. */
export function startThread(data: ThreadData): Worker {
  const file = callerFile();
  const base = isAbsolute(file) ? file : resolve('index.js');
  const prelude = `require = require('node:module').createRequire(${JSON.stringify(base)});`;
  // The application's flags, such as `--import` and `--input-type`, are for its own code.
  return new Worker(prelude + source, { eval: true, workerData: data, execArgv: [], name: 'holdfast' });
}
