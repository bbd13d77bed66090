// Type-checks the ```ts blocks of the README and docs/ (or of the pages named) against the built package.
// Each block is a module of its own, in which `locks` is predeclared.
import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { filesIn, root, tsc } from './project.js';
import { setUp } from './setup.js';

await setUp('.', 'test');
const pages = process.argv.length > 2 ? process.argv.slice(2) : ['README.md', ...filesIn('docs', '.md')];

// Below test/, so that blocks can import the drivers and ORMs too.
mkdirSync(join(root, 'test/.cache'), { recursive: true });
const project = mkdtempSync(join(root, 'test/.cache/docs-'));
process.on('exit', () => rmSync(project, { recursive: true }));
mkdirSync(join(project, 'node_modules'));
symlinkSync(root, join(project, 'node_modules/holdfast'));
writeFileSync(
  join(project, 'locks.d.mts'),
  "export {};\ndeclare global { const locks: import('holdfast').Locks }\n",
);

const blocks = pages.flatMap((page) => {
  const text = readFileSync(join(root, page), 'utf8');
  return [...text.matchAll(/^ *```(?:ts|typescript)\b.*(\n[\s\S]*?)^ *```/gm)].map((match) => ({
    page,
    // Blank lines in front give the code the line numbers that it has on the page.
    code: text.slice(0, match.index).replace(/[^\n]/g, '') + match[1],
  }));
});
for (const [index, { code }] of blocks.entries()) writeFileSync(join(project, `block-${index}.mts`), code);

const compilerOptions = {
  target: 'es2022',
  lib: ['esnext'],
  types: ['node'],
  module: 'nodenext',
  moduleDetection: 'force',
  strict: true,
  skipLibCheck: true,
  noEmit: true,
};
writeFileSync(join(project, 'tsconfig.json'), JSON.stringify({ compilerOptions, include: ['*.mts'] }));

const { status, stdout, stderr } = spawnSync(process.execPath, [tsc, '--pretty', 'false'], {
  cwd: project,
  encoding: 'utf8',
});
const onPage = (_, index, line, column) => `${blocks[index].page}:${line}:${column}`;
process.stderr.write(stdout.replace(/block-(\d+)\.mts\((\d+),(\d+)\)/g, onPage) + stderr);
console.log(`Checked ${blocks.length} blocks on ${pages.length} pages`);
process.exitCode = status ?? 1;
