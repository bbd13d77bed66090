// Type-checks the ```ts blocks of the guides and docs/ (or of the pages named) against the built package.
// Each block is a module of its own, in which `locks` is predeclared.
import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { codeBlocksIn, filesIn, root, tsc } from './project.js';
import { setUp } from './setup.js';

await setUp('.', 'test');
// These need frameworks, so test/system compiles them in its own projects.
const CHECKED_IN_APPS = /^docs\/guides\/(nextjs|nestjs|bullmq|cron|prisma|drizzle)\.md$/;
const pages =
  process.argv.length > 2
    ? process.argv.slice(2)
    : [
        'README.md',
        'CONTRIBUTING.md',
        ...filesIn('docs', '.md').filter((page) => !CHECKED_IN_APPS.test(page)),
      ];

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

writeFileSync(join(project, 'package.json'), '{ "type": "module" }\n');
const blocks = pages.flatMap(codeBlocksIn);
for (const [index, { name, code }] of blocks.entries()) {
  writeFileSync(join(project, `block-${index}.mts`), code);
  if (name) writeFileSync(join(project, `${name}.ts`), code);
}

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
