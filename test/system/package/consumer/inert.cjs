// Importing must ask for no other package, load no native code and start nothing. Any output but "ok" fails.
const assert = require('node:assert/strict');
const Module = require('node:module');

const [how, ...entryPoints] = process.argv.slice(2);

const reportOthers = (specifier) => {
  if (!/^(\.|node:|holdfast)/.test(specifier)) process._rawDebug(`asked for ${specifier}`);
};
const { require: load } = Module.prototype;
Module.prototype.require = function (specifier) {
  reportOthers(specifier);
  return load.call(this, specifier);
};
const hooks = `export const resolve = (name, context, next) => ((${reportOthers})(name), next(name, context));`;
Module.register(`data:text/javascript,${encodeURIComponent(hooks)}`);
process.dlopen = (_, file) => process._rawDebug(`loaded ${file}`);

const state = () => ({
  listeners: process.eventNames().map((name) => [name, process.listenerCount(name)]),
  timers: process.getActiveResourcesInfo().filter((kind) => kind === 'Timeout'),
  globals: Object.keys(globalThis),
});

async function main() {
  const before = state();
  for (const name of entryPoints) {
    const exported = how === 'import' ? await import(name) : require(name);
    assert.notEqual(Object.keys(exported).length, 0, `${name} exports nothing`);
  }
  assert.deepEqual(state(), before);
  console.log('ok');
}

main();
