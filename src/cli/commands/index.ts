import type { Command } from '../command.ts';

type Entry = readonly [summary: string, load: () => Promise<{ command: Command }>];

/** Each is loaded only when asked for, which keeps start-up short. */
export const COMMANDS: Readonly<Record<string, Entry>> = {
  run: ['run a command while holding a lock', () => import('./run.ts')],
  lead: ['run a command on one machine at a time, with standbys', () => import('./lead.ts')],
  wait: ['wait until a lock is free, without taking it', () => import('./wait.ts')],
  acquire: ['take a lease that outlives this process, and print its id', () => import('./acquire.ts')],
  renew: ['extend a lease', () => import('./renew.ts')],
  release: ['release a lease, or force-release a lock', () => import('./release.ts')],
  list: ['list the locks in use', () => import('./list.ts')],
  show: ['show who holds a lock', () => import('./show.ts')],
  doctor: ['check that locks are safe on a back end', () => import('./doctor.ts')],
  schema: ['print the schema that a back end needs', () => import('./schema.ts')],
  init: ['create the schema that a back end needs', () => import('./init.ts')],
  completion: ['print completions for bash, zsh or fish', () => import('./completion.ts')],
  flock: ['a replacement for flock(1), on the same file', () => import('./flock/index.ts')],
  withlock: ["a replacement for advisory-lock's withlock", () => import('./withlock.ts')],
  awsflock: ['a replacement for awsflock, on DynamoDB', () => import('./awsflock/index.ts')],
};
