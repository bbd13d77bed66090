// Jest's fake timers replace `process.nextTick` for every module that a test loads, and ioredis, mysql2 and mongodb
// then never connect. https://jestjs.io/docs/jest-object#jestusefaketimersfaketimersconfig

// Not a named import, which bundlers would try to follow.
import modules from 'node:module';
import { callerFile } from '../util/caller.ts';
import { mainProcess } from '../util/unfaked.ts';

/**
 * While Jest fakes `process.nextTick`, returns a copy of an imported driver that Node has loaded and that the fakes
 * do not reach. Returns `undefined` at any other time, and for a driver that the test has mocked.
 */
export function loadWithoutFakes(name: string): object | undefined {
  if (process === mainProcess || !('clock' in process.nextTick)) return undefined;
  const file = callerFile();
  const inJest = modules.createRequire(file);
  // It came with Node 20.16.
  const inNode = mainProcess.getBuiltinModule?.('node:module').createRequire(file);
  try {
    const path = inJest.resolve(name);
    return inJest.cache[path] && inNode?.resolve(name) === path ? inNode(name) : undefined;
  } catch {
    // Only the test's own configuration can find it.
    return undefined;
  }
}
