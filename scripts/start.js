import { createRequire } from 'node:module';
import { join } from 'node:path';
import { manifest, root } from './project.js';
import { setUp } from './setup.js';

await setUp('.');

// In this very process, so that nothing more stands between the command and its signals, terminal and status.
process.chdir(process.env.INIT_CWD ?? '.');
process.argv[1] = join(root, manifest.bin.holdfast);
createRequire(import.meta.url)(process.argv[1]);
