export { FileEngine } from './engine.ts';
export { codeOf, toLockError, unlessGone } from './errors.ts';
export type { Flock, SizeIfSame, SystemCalls } from './open-file.ts';
export { makeFolder, type SharedModes, sharedModesOf } from './permissions.ts';
export { oneAtATime, type RecordGuard } from './record-guard.ts';
export { IS_WINDOWS } from './windows.ts';
