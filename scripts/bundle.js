import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { manifest, root } from './project.js';

/**
 * Writes the command into `folder`: all of its code as one CommonJS file, which starts fastest, and the
 * launcher `cli.cjs`. What the source reaches by `import()` still runs only on first use.
 */
export async function bundleCommand(folder) {
  const esbuild = await import('esbuild');
  const build = (entry, outfile, options) =>
    esbuild.build({
      entryPoints: [join(root, entry)],
      outfile,
      bundle: true,
      packages: 'external',
      platform: 'node',
      format: 'cjs',
      target: `node${manifest.engines.node.replace('>=', '')}`,
      ...options,
    });

  const bundle = join(folder, 'cli.bundle.cjs');
  await build('src/cli/main.ts', bundle, {
    minify: true,
    // Turns `import()` into `require()`, which spares starting Node's module loader.
    supported: { 'dynamic-import': false },
    // Only `createRequire` is given this, and it takes a path as well.
    define: { 'import.meta.url': '__filename' },
  });
  const digest = createHash('sha256').update(readFileSync(bundle)).digest('hex').slice(0, 16);
  await build('src/cli/launcher.ts', join(folder, 'cli.cjs'), { define: { BUNDLE_DIGEST: `'${digest}'` } });
  await esbuild.stop();
}
