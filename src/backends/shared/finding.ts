import type { Finding } from '../../core/contracts.ts';
import { isOutage, messageOf } from '../../core/errors.ts';

/** The outcome of one check: its `fault`, or else that all is as `fine` says. */
export function judge(check: string, fine: string, fault: Omit<Finding, 'check'> | false): Finding {
  return { check, ...(fault || { level: 'ok', message: fine }) };
}

/** A check that passes unless `probe` is refused. */
export async function judgeAccess(
  check: string,
  fine: string,
  level: Finding['level'],
  probe: Promise<unknown>,
): Promise<Finding> {
  try {
    await probe;
    return judge(check, fine, false);
  } catch (error) {
    if (isOutage(error)) throw error;
    return judge(check, fine, { level, message: messageOf(error) });
  }
}
