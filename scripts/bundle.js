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

  await build('src/cli/main.ts', join(folder, 'cli.bundle.cjs'), {
    minify: true,
    // Turns `import()` into `require()`, which spares starting Node's module loader.
    supported: { 'dynamic-import': false },
    // Only `createRequire` is given this, and it takes a path as well.
    define: { 'import.meta.url': '__filename' },
  });
  await build('src/cli/launcher.ts', join(folder, 'cli.cjs'), { bundle: false, packages: undefined });
  await esbuild.stop();
}
