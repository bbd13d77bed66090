// Checks that the imports in src/ point one way, towards core, and that back ends leave timing to the layers below.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { filesIn, importsOf, root } from './project.js';

/** A module may import from its own layer and from those before it. */
const LAYERS = [
  ['util'],
  ['core'],
  ['engines'],
  ['kit'],
  ['backends'],
  ['recipes', 'transaction'],
  ['interop'],
  ['locks.ts', 'connect.ts', 'index.ts', 'backend.ts', 'renewal-thread.ts'],
  ['integrations', 'testing', 'cli'],
];

function place(file) {
  const [src, top, inner] = file.split('/');
  const layer = src === 'src' ? LAYERS.findIndex((members) => members.includes(top)) : -1;
  return { layer, top, part: top === 'engines' || top === 'backends' ? `${top}/${inner}` : top };
}

const imports = filesIn('src', '.ts').flatMap((file) =>
  importsOf(file).map((target) => ({ file, target, from: place(file), to: place(target) })),
);

function objection({ from, to }) {
  if (from.layer < 0 || to.layer < 0) return 'one of them is in no layer';
  if (to.layer > from.layer) return 'that points away from core';
  if (to.layer < from.layer || to.part === from.part) return undefined;
  if (from.part === 'backends/manifest.ts') return undefined;
  if (to.top === 'backends') return 'what back ends have in common belongs in the kit';
  const mutual = imports.some((other) => other.from.part === to.part && other.to.part === from.part);
  return mutual ? `${to.part} imports ${from.part} too` : undefined;
}

for (const edge of imports) {
  const reason = objection(edge);
  if (!reason) continue;
  console.error(`${edge.file} imports ${edge.target}: ${reason}`);
  process.exitCode = 1;
}

/** Timers, sleeps and retries. A driver's own `socket.setTimeout(...)` is a setting: it and its type are allowed. */
const TIMING =
  /(?<![.\w])set(Timeout|Interval)\b(?!\(\w+: )|'(node:)?timers\b|[cC]lock(\(\))?\.(after|at|around|sleep|within)\b|\b(withRetries|withTimeout|backOffMs|conflictPauseMs)\(/;

for (const file of filesIn('src/backends', '.ts')) {
  for (const [index, line] of readFileSync(join(root, file), 'utf8').split('\n').entries()) {
    const found = !/^\s*(\/\/|\/?\*)/.test(line) && TIMING.exec(line);
    if (!found) continue;
    console.error(
      `${file}:${index + 1} uses ${found[0]}: timers, sleeps and retries belong in the kit or an engine`,
    );
    process.exitCode = 1;
  }
}
