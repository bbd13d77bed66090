// holdfast inside other people's frameworks, bundlers and runtimes. These install from the npm registry, so .ci/run
// runs them and `npm test` does not. Each can be run alone; together they share one tarball and their projects.
import { describe } from 'node:test';

for (const name of ['installs', 'bundles', 'nextjs', 'schedulers', 'runtimes']) {
  describe(name, async () => {
    await import(`./${name}.ts`);
  });
}
