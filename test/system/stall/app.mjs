// Blocks its event loop under a lock, prints what it saw, and ends without `close()`.
import { connect } from '../../../dist/esm/index.js';

async function main(url) {
  const locks = await connect(url, { maxStall: '1m', lease: '4s' });
  const isHeld = await locks.mutex(`app-${process.pid}`).run((held) => {
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 6000);
    return held.isHeld();
  });
  console.log(isHeld ? 'held' : 'lost');
}

main(process.argv[2]).catch((error) => console.log(error.code, error.message));
