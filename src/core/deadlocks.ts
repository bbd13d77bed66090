import type { Claim } from './contracts.ts';
import type { Frame } from './frames.ts';
import type { Hold } from './hold.ts';
import type { AnyHold } from './nested-hold.ts';
import type { Wait } from './wait.ts';

/** What the core tells a deadlock detector. The detector itself uses the store, so it is among the recipes. */
export interface DeadlockWatcher {
  /** Call it in the caller's async context. Throws `DEADLOCK` if the caller's own holds are in the way. */
  watch(wait: Wait, wanted: Wanted): void;
  forget(wait: Wait): void;
}

/** What a wait is for. */
export interface Wanted {
  readonly claim: Claim;
  /** The members that the caller's group has taken so far. */
  readonly earlier?: readonly AnyHold[] | undefined;
  /** Set if it waits for its turn under this re-entrant hold, and not for the server. */
  readonly turnIn?: Frame;
  /** Set if it upgrades this hold, which is then not in its own way. */
  readonly upgrading?: Hold;
}
