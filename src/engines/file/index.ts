export { FileEngine } from './engine.ts';
export { codeOf, quietly, toLockError, unlessGone } from './errors.ts';
export { makeFolder, type SharedModes, sharedModesOf } from './permissions.ts';
export { oneAtATime, type RecordGuard } from './record-guard.ts';
export { type Flock, nodeCalls, type SystemCalls } from './system-calls.ts';
export { IS_WINDOWS } from './windows.ts';
