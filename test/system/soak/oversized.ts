// Offers input far over each stated limit, and prints how it was refused.
import { connect } from '../../../src/index.ts';

const huge = '1'.repeat(2 ** 24);
const locks = await connect('memory:');
const work = () => {};

/** Each is listed with a word that its refusal must have in it. */
const attempts: [string, () => unknown][] = [
  ['URL', () => connect(`postgres://${huge}`)],
  ['namespace', () => connect('memory:', { namespace: huge })],
  ['owner', () => connect('memory:', { owner: huge })],
  ['option', () => connect('memory:', { [huge]: 1 })],
  ['name', () => locks.mutex(huge)],
  ['native key', () => locks.mutex({ native: huge })],
  ['native key', () => locks.mutex({ native: 2n ** 4096n })],
  ['mode', () => locks.lock('a', huge)],
  ['note', () => locks.mutex('a').run(work, { note: huge })],
  ['timeout', () => locks.mutex('a').run(work, { timeout: huge })],
  ['lease', () => locks.mutex('a').run(work, { lease: '9999 weeks' })],
  ['limit', () => locks.semaphore('a', { limit: 2 ** 31 })],
  ['permits', () => locks.rateLimiter('a', { limit: 5, per: '1s' }).take({ permits: 2 ** 30 })],
  ['prefix', () => locks.list({ prefix: huge })[Symbol.asyncIterator]().next()],
  ['id', () => locks.detached('a', huge).renew()],
  ['value', () => locks.guarded('a').update(() => huge)],
];

const refusals = [];
for (const [input, attempt] of attempts) {
  const { code, message } = await Promise.resolve()
    .then(attempt)
    .then(
      () => ({}),
      (error) => error,
    );
  refusals.push({ input, code, message });
}
console.log(JSON.stringify(refusals));
