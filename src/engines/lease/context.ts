import type { Context } from '../../core/contracts.ts';
import type { LeaseContext } from '../../core/liveness.ts';
import type { Dispatcher } from './dispatcher.ts';
import type { Label } from './messages.ts';
import type { NotificationRouter } from './notifications.ts';
import type { ProtocolBase } from './protocol.ts';
import type { RenewalGroups } from './renewal-groups.ts';

/** What the acquisitions of one engine share. */
export interface EngineContext {
  readonly context: Context;
  /** For each `Lease`. It has no scheduler, because the dispatcher schedules renewals. */
  readonly leaseContext: LeaseContext;
  readonly protocol: ProtocolBase;
  readonly dispatcher: Dispatcher;
  readonly router: NotificationRouter;
  /** Present where renewals of one record can share a write. */
  readonly renewalGroups: RenewalGroups | undefined;
  readonly label: Label;
}
