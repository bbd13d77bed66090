import { createHash } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { manifest, root } from './project.js';

const COMMON = { platform: 'node', format: 'cjs', target: `node${manifest.engines.node.replace('>=', '')}` };
const BUNDLED = {
  ...COMMON,
  bundle: true,
  packages: 'external',
  minify: true,
  // Turns `import()` into `require()`, which spares starting Node's module loader.
  supported: { 'dynamic-import': false },
};

/** Adds the command and the renewal thread to the build in `folder`. */
export async function bundle(folder) {
  await bundleThread(folder);
  await bundleCommand(folder);
}

/**
 * All of the command's code as one CommonJS file, which starts fastest, and the launcher `cli.cjs`.
 * What the source reaches by `import()` still runs only on first use.
 */
export async function bundleCommand(folder) {
  const esbuild = await import('esbuild');
  const { outputFiles } = await esbuild.build({
    ...BUNDLED,
    entryPoints: [join(root, 'src/cli/main.ts')],
    write: false,
    // Only `createRequire` is given this, and it takes a path as well.
    define: { 'import.meta.url': '__filename' },
    plugins: [leaveOutThread],
  });
  const code = toAscii(outputFiles[0].text);
  writeFileSync(join(folder, 'cli.bundle.cjs'), code);
  const launcher = { entryPoints: [join(root, 'src/cli/launcher.ts')], outfile: join(folder, 'cli.cjs') };
  const digest = createHash('sha256').update(code).digest('hex').slice(0, 16);
  await esbuild.build({ ...COMMON, ...launcher, define: { BUNDLE_DIGEST: `'${digest}'` } });
  await esbuild.stop();
}

/** One other character makes Node decode the whole file into two-byte text. esbuild leaves some in regular expressions. */
function toAscii(code) {
  return code.replace(/[\u0080-\uffff]/g, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** The thread's code would slow every start of the command, which loads it from the CommonJS build if need be. */
const leaveOutThread = {
  name: 'leave out the renewal thread',
  setup(build) {
    build.onResolve({ filter: /^\.\/thread\.ts$/ }, () => ({
      path: './cjs/core/stall/thread.js',
      external: true,
    }));
  },
};

/** Replaces `core/stall/source` in both builds with the thread's code, as text. */
async function bundleThread(folder) {
  const esbuild = await import('esbuild');
  const entryPoints = [join(root, 'src/renewal-thread.ts')];
  const { outputFiles } = await esbuild.build({
    ...BUNDLED,
    entryPoints,
    write: false,
    plugins: [leaveOutThread],
  });
  const text = JSON.stringify(outputFiles[0].text);
  writeFileSync(join(folder, 'esm/core/stall/source.js'), `export const source = ${text};\n`);
  writeFileSync(join(folder, 'cjs/core/stall/source.js'), `exports.source = ${text};\n`);
}
