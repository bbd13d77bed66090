// RUNTIME conformance.js SUBJECT_AS_JSON: runs the conformance suite with no test runner, since each runtime has its own.
import process from 'node:process';
import { conformance } from 'holdfast/testing';

const subject = JSON.parse(process.argv[2]);
if (subject.capabilities.includes('native')) {
  const folder = /^file:\/\/(.*)/.exec(subject.url)?.[1];
  subject.nativeKey = (serial) => (folder ? `${folder}/native-${serial}` : BigInt(serial));
}

const cases = [];
conformance(subject, {
  describe: (_title, body) => body(),
  test: (title, body) => cases.push({ title, body }),
});

function fail(title, error) {
  console.log(`FAILED ${title}:`, error);
  process.exitCode = 1;
}

await Promise.all(cases.map(({ title, body }) => body().catch((error) => fail(title, error))));
console.log(`${cases.length} cases`);
