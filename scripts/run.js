// Installs and builds what a TypeScript program of this project needs, and runs it.
import { spawn } from 'node:child_process';
import { constants } from 'node:os';
import { root } from './project.js';
import { setUp } from './setup.js';

const [program, ...args] = process.argv.slice(2);
await setUp('.', 'test', ...(program.startsWith('bench/') ? ['bench'] : []));

const child = spawn(process.execPath, ['--import', 'tsx', program, ...args], { cwd: root, stdio: 'inherit' });
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => child.kill(signal));
child.on('exit', (code, signal) => process.exit(code ?? 128 + constants.signals[signal]));
