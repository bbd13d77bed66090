import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { formatMs, toMs } from '../../../src/core/duration.ts';

const SEEDED = { seed: 1, numRuns: 500 };
const UNITS = [
  [604_800_000, ['w', 'week', 'weeks']],
  [86_400_000, ['d', 'day', 'Days']],
  [3_600_000, ['h', 'H', 'hr', 'hours']],
  [60_000, ['m', 'min', 'mins', 'minutes']],
  [1000, ['s', 'sec', 'SECONDS']],
  [1, ['ms', 'msec', 'milliseconds']],
] as const;

test('durations are read as people write them', () => {
  const written = {
    '250ms': 250,
    '1.5s': 1500,
    '1.1s': 1100,
    '.5h': 1_800_000,
    '15 minutes': 900_000,
    '1h30m': 5_400_000,
    '1 hour, 30 minutes': 5_400_000,
    ' 5s\r': 5000,
    '5\u00a0s': 5000,
    '0s': 0,
    PT30S: 30_000,
    'PT0.5S': 500,
    P1DT2H3M: 93_780_000,
    '00:00:30': 30_000,
    '1.02:03:04.5': 93_784_500,
  };
  for (const [text, ms] of Object.entries(written)) assert.equal(toMs(text, 'timeout'), ms, text);
  for (const ms of [0, 0.5, 2 ** 40, Infinity]) assert.equal(toMs(ms, 'timeout'), ms);
});

test('what could be misread is refused, naming the option', () => {
  const bad = [
    '',
    's',
    '-1s',
    '1,5s',
    '1M',
    '1 month',
    '30m1h',
    '1s1s',
    '1h30',
    '1e3s',
    '0x10s',
    '1:30',
    '00:61:00',
    'P',
    'P1DT',
    'P1M',
    -1,
    NaN,
    null,
    5n,
    {},
  ];
  for (const value of bad) {
    assert.throws(
      () => toMs(value, 'lease'),
      { code: 'INVALID', message: /^lease must be a duration/ },
      String(value),
    );
  }
  assert.throws(() => toMs('30', 'lease'), { code: 'INVALID', message: /no unit: write '30s' or '30ms'/ });
});

test('any run of falling units adds up', () => {
  const part = ([ms, spellings]) =>
    fc.option(
      fc.record({
        ms: fc.constant(ms),
        count: fc.nat(999),
        gap: fc.constantFrom('', ' '),
        unit: fc.constantFrom(...spellings),
      }),
    );
  const parts = fc
    .tuple(...UNITS.map(part))
    .map((all) => all.filter(Boolean).slice(0, 4))
    .filter((all) => all.length > 0);
  const addsUp = fc.property(parts, fc.constantFrom('', ' ', ', '), (all, separator) => {
    const text = all.map(({ count, gap, unit }) => `${count}${gap}${unit}`).join(separator);
    assert.equal(
      toMs(text, 'timeout'),
      all.reduce((sum, { ms, count }) => sum + ms * count, 0),
    );
  });
  fc.assert(addsUp, SEEDED);
});

test('any text gives a length of time or INVALID', () => {
  const nearMisses = fc.string({ unit: fc.constantFrom(...'0123456789.,-+e smhd') });
  const isTotal = fc.property(fc.oneof(nearMisses, fc.string({ unit: 'binary' })), (text) => {
    try {
      return toMs(text, 'timeout') >= 0;
    } catch (error) {
      return error.code === 'INVALID';
    }
  });
  fc.assert(isTotal, SEEDED);
});

test('what is printed reads back to within a twentieth', () => {
  const readsBack = fc.property(
    fc.nat(2 ** 31 - 1),
    (ms) => Math.abs(toMs(formatMs(ms), 'x') - ms) <= ms / 20,
  );
  fc.assert(readsBack, SEEDED);
});
