export { QueueEngine } from './engine.ts';
export { toToken } from './entry.ts';
export type { Node, QueueServer, Session } from './server.ts';
