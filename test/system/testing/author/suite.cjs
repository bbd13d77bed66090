// Uses the built suite as the author of a back end would, and prints the title of each case that passes.
const [how, url, wanted] = process.argv.slice(2);
const load = async (name) => (how === 'import' ? import(name) : require(name));

async function main() {
  const { conformance } = await load('holdfast/testing');
  const module = require.resolve(how === 'import' ? './opener.mjs' : './opener.cjs');
  const subject = { name: 'files', url, module, engine: 'lease', capabilities: [], addresses: [] };
  conformance(subject, {
    describe: (_, body) => body(),
    test: (title, body) => title === wanted && body().then(() => console.log(title)),
  });
}

main();
