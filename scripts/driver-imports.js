import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

// What the compiler makes of `import(X)` in each build, when X is not a plain string.
const COMPILED = {
  esm: String.raw`import\(__rewriteRelativeImportExtension\((X)\)\)`,
  cjs: String.raw`Promise\.resolve\(.\$\{__rewriteRelativeImportExtension\((X)\)\}.\)\.then\(s => __importStar\(require\(s\)\)\)`,
};

const LOAD = {
  esm: (specifier) => `await import(${specifier})`,
  cjs: (specifier) => `__importStar(require(${specifier}))`,
};

/**
 * Rewrites the imports of drivers in one compiled build, so that users' bundlers understand them: the compiler
 * wraps each specifier in a call. All bundlers take an import directly inside `try` to be optional.
 */
export function rewriteDriverImports(folder, format) {
  const compiled = (specifier) => COMPILED[format].replace('X', specifier);
  const optional = (specifier) =>
    `async () => { try { return ${LOAD[format](specifier)}; } catch (error) { throw error; } }`;

  for (const file of readdirSync(folder, { recursive: true }).filter((name) => name.endsWith('.js'))) {
    const before = readFileSync(join(folder, file), 'utf8');
    const after = before
      .replace(RegExp(String.raw`\(\) => ${compiled("'[^']+'")}`, 'g'), (_, name) => optional(name))
      .replace(
        RegExp(String.raw`(?<=function importAtRunTime\(name\) \{\s+return )${compiled('name')}`),
        `(${optional('/* webpackIgnore: true */ /* @vite-ignore */ name')})()`,
      );
    if (after !== before) writeFileSync(join(folder, file), after);
  }
}
