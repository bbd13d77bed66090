import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { promisify } from 'node:util';
import { root } from '../../scripts/project.js';
import { tempFolder } from '../support/servers/process.ts';

const cwd = join(root, 'examples');
const tsx = join(root, 'node_modules/.bin/tsx');

/** The lines printed by `npx tsx WORDS`. A new home keeps the default folder of locks apart from the user's. */
async function run(words: string, settings = {}): Promise<string[]> {
  const env = { PATH: process.env.PATH, HOME: tempFolder('home'), ...settings };
  const { stdout, stderr } = await promisify(execFile)(tsx, words.split(' '), { cwd, env });
  assert.equal(stderr, '');
  return stdout.trimEnd().split('\n');
}

const unsigned = (lines: string[]) => lines.map((line) => line.replace(/^[abc]: /, ''));

const checks: Record<string, (lines: string[]) => void> = {
  'lost-updates.ts'([unlocked, locked]) {
    assert.match(unlocked, /^without the lock: \d\d? of 100 updates kept$/);
    assert.equal(locked, 'with the lock: 100 of 100 updates kept');
  },

  'replicas.ts migrations.ts'(lines) {
    const applied = ['applied 001-create-users', 'applied 002-create-orders', 'applied 003-index-orders'];
    assert.deepEqual(unsigned(lines), [...applied, 'serving', 'serving', 'serving']);
  },

  'replicas.ts cron.ts'(lines) {
    assert.deepEqual(unsigned(lines).sort(), ['sent the digest', 'skipped', 'skipped']);
  },

  'replicas.ts outbox.ts'(lines) {
    const text = `${lines.join('\n')}\n`;
    const terms = [...text.matchAll(/(.): leads with token (\d+)\n(?:\1: delivered .*\n){2}/gy)];
    assert.deepEqual(terms.map(([, replica]) => replica).sort(), ['a', 'b', 'c']);
    const [first, second, third] = terms.map(([, , token]) => Number(token));
    assert.ok(first < second && second < third, text);
    assert.deepEqual(text.match(/(?<=order-).*/g).sort(), ['a1', 'a2', 'b1', 'b2', 'c1', 'c2']);
  },

  'http-conflict.ts'(lines) {
    assert.deepEqual(lines, ['the first export: 200', 'while it runs: 409', 'after it: 200']);
  },

  'replicas.ts api-limit.ts'(lines) {
    const timesOf = (word: string) =>
      lines.filter((line) => line.includes(word)).map((line) => Date.parse(line.split(' ')[1]));
    const startMs = Math.min(...timesOf('wants'));
    const calls = timesOf('GET').sort((a, b) => a - b);
    assert.equal(calls.length, 12);
    // Load can make a line late, but never early.
    for (const [n, atMs] of calls.entries())
      assert.ok(atMs - startMs >= Math.floor(n / 4) * 1000, lines.join('\n'));
  },

  'loss.test.ts'(lines) {
    assert.match(lines.join('\n'), /billing stops when its lock is lost.* pass 1\n/s);
  },

  'nestjs.ts'(lines) {
    assert.deepEqual(lines, ['paid 70 from account 42', 'refused 70: only 30 left']);
  },
};

describe('the examples', { concurrency: 3 }, () => {
  for (const [words, check] of Object.entries(checks)) test(words, async () => check(await run(words)));

  test('HOLDFAST_URL chooses the back end', async () => {
    const folder = tempFolder('locks');
    checks['nestjs.ts'](await run('nestjs.ts', { HOLDFAST_URL: `file://${folder}?engine=lease` }));
    assert.notDeepEqual(readdirSync(folder), []);
  });

  test('each is run here, by the command that it and the README state', () => {
    const read = (file: string) => readFileSync(join(cwd, file), 'utf8');
    const files = readdirSync(cwd).filter((file) => file.endsWith('.ts') && file !== 'replicas.ts');
    const commands = Object.keys(checks).sort();
    assert.deepEqual(files.map((file) => /npx tsx (.*)/.exec(read(file))[1]).sort(), commands);
    assert.deepEqual(
      read('README.md')
        .match(/(?<=\| `)[^`]*(?=` \|$)/gm)
        .sort(),
      commands,
    );
  });
});
