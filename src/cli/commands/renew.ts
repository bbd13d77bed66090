import { define } from '../command.ts';
import { TARGET_FLAGS, withLocks } from '../target.ts';
import { readDuration } from '../values.ts';

export const command = define({
  usage: 'renew NAME ID [OPTIONS]',
  about: `Renews a lease from holdfast acquire, counting from now. The id stays the same.
Exits 76 if the lease has expired.`,
  operands: ['NAME', 'ID'],
  flags: {
    lease: { value: 'DURATION', help: 'the new length, such as 90 or 15m (default: as before)' },
    ...TARGET_FLAGS,
  },

  async run([name, id], flags) {
    const lease = readDuration(flags.lease, '--lease');
    await withLocks(flags, (locks) => locks.detached(name, id.trim()).renew(lease));
  },
});
