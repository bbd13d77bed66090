// Preloaded into Next.js, which otherwise asks the npm registry whether it is out of date.
const { fetch } = globalThis;

globalThis.fetch = async (input, init) => {
  const { hostname } = new URL(input.url ?? input);
  if (!['127.0.0.1', 'localhost', ''].includes(hostname)) throw new Error(`${hostname} is not on loopback`);
  return fetch(input, init);
};
