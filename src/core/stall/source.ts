/**
 * The renewal thread's code, as a CommonJS script. It is text so that it survives an application's bundler, which
 * would leave a separate file behind. The build replaces this module with the bundle of `src/renewal-thread.ts`;
 * the line here serves tests that run from source.
 */
export const source: string = `eval(require('../../../dist/cjs/core/stall/source.js').source)`;
