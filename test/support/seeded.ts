// Import this for its effect: each test of the file then draws the same numbers from `Math.random` on every run.
// The library adds jitter to its pauses, so virtual time alone does not make a test repeat.
import { beforeEach } from 'node:test';
import { Random } from './random.ts';

export const SEED = Number(process.env.HOLDFAST_TEST_SEED) || 1;

beforeEach(() => {
  Math.random = new Random(SEED).next;
});
