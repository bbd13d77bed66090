export { QueueEngine } from './engine.ts';
export { toToken } from './entry.ts';
export { checkWord, type Layout, layoutUnder } from './layout.ts';
export { seal, unseal } from './record.ts';
export type { Node, QueueServer, Session } from './server.ts';
