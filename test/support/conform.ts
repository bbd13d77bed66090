import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { conformance, type Subject } from '../../src/testing/index.ts';
import { documentedCapabilities } from './documented.ts';

/** Runs the conformance suite under node:test, and holds the docs to what it ran. */
export function conform(subject: Subject): void {
  conformance(subject, { describe: (title, body) => describe(title, { concurrency: true }, body), test });
  test(`the docs give the capabilities of ${subject.name}`, () => {
    assert.deepEqual(documentedCapabilities(subject)?.sort(), subject.capabilities.toSorted());
  });
}
