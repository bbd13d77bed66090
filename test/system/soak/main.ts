// npm run soak -- --backend NAME [--acquisitions N]
import { parseArgs } from 'node:util';
import { TARGETS } from '../torture/targets.ts';
import { leaks, soak } from './soak.ts';

const { values } = parseArgs({
  options: {
    backend: { type: 'string', default: 'redis' },
    acquisitions: { type: 'string', default: '1000000' },
  },
});
const count = Number(values.acquisitions);
if (!Object.hasOwn(TARGETS, values.backend) || !(count > 0)) {
  console.error(`--acquisitions takes a number, and --backend one of ${Object.keys(TARGETS).join(', ')}`);
  process.exit(64);
}

const growth = await soak(await TARGETS[values.backend](), count);
const leaked = leaks(growth);
console.log(`${values.backend}, after ${count} acquisitions, has grown by`, growth);
console.log(leaked.length > 0 ? `Leaked: ${leaked.join(', ')}` : 'Nothing leaked');
process.exit(leaked.length > 0 ? 1 : 0);
