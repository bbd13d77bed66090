// holdfast inside other people's frameworks, bundlers and runtimes. These install from the npm registry, so .ci/run
// runs them and `npm test` does not. Each can be run alone; together they share one tarball and their projects.
import { test } from 'node:test';

for (const name of ['installs', 'bundles', 'nextjs', 'schedulers', 'runtimes']) {
  await test(name, () => import(`./${name}.ts`));
}
