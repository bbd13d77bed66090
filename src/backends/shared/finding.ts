import type { Finding } from '../../core/contracts.ts';

/** The outcome of one check: its `fault`, or else that all is as `fine` says. */
export function judge(check: string, fine: string, fault: Omit<Finding, 'check'> | false): Finding {
  return { check, ...(fault || { level: 'ok', message: fine }) };
}
