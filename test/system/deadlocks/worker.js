// Holds one lock. On the parent's word it asks for another, or with no second name just ends its hold.
import { once } from 'node:events';
import { connect } from '../../../dist/esm/index.js';

const locks = await connect(process.argv[2], { detectDeadlocks: true });
process.on('message', async ({ holds, wants }) => {
  if (!holds) return;
  const work = async () => {
    const told = once(process, 'message');
    process.send('holding');
    await told;
    if (wants) await locks.mutex(wants).run(() => {});
    return 'ran';
  };
  const outcome = locks.mutex(holds).run(work);
  process.send(await outcome.catch(({ code, message }) => `${code} ${message}`));
});
process.on('disconnect', () => locks.close());
process.send('ready');
