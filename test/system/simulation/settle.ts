/** Node runs every tick and promise callback between two immediates, so one turn of the event loop can serve many calls. */
const IMMEDIATES_PER_TURN = 64;

const callbacks: (() => void)[] = [];
let immediates = 0;

/** Calls back once no tick or promise callback is left to run. It is a cheaper `setImmediate`. */
export function whenSettled(callback: () => void): void {
  callbacks.push(callback);
  if (immediates >= callbacks.length) return;
  for (let i = 0; i < IMMEDIATES_PER_TURN; i++) setImmediate(runNext);
  immediates += IMMEDIATES_PER_TURN;
}

function runNext(): void {
  immediates--;
  callbacks.shift()?.();
}
