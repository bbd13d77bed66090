// npm run simulate: bundles `command.ts`, which lists the flags, and runs it. As tsx compiles it, each closure is
// given its name at run time, which is slow.
import { spawn } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const { outputFiles } = await build({
  entryPoints: [fileURLToPath(new URL('command.ts', import.meta.url))],
  bundle: true,
  packages: 'external',
  platform: 'node',
  format: 'esm',
  target: `node${process.versions.node}`,
  write: false,
});

// With a large young generation, nearly all of a schedule's objects are dead before they are ever copied.
const flags = ['--min-semi-space-size=16', '--max-semi-space-size=16', '--input-type=module'];
const child = spawn(process.execPath, [...flags, '-', ...process.argv.slice(2)], {
  stdio: ['pipe', 'inherit', 'inherit'],
});
child.stdin.end(outputFiles[0].contents);
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) process.on(signal, () => child.kill(signal));
child.on('exit', (code) => process.exit(code ?? 1));
