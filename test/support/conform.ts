import { describe, test } from 'node:test';
import { conformance, type Subject } from '../../src/testing/index.ts';

/** Runs the conformance suite under node:test. */
export function conform(subject: Subject): void {
  conformance(subject, { describe: (title, body) => describe(title, { concurrency: true }, body), test });
}
