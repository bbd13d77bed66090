import { Busy } from './acquire.ts';
import type { Claim } from './contracts.ts';
import { LockError } from './errors.ts';
import { areFramesEnabled, currentFrames, type Frame } from './frames.ts';
import { covers } from './modes.ts';
import { showName } from './names.ts';
import { NestedHold } from './nested-hold.ts';
import type { AcquireSettings } from './options.ts';
import type { Runtime } from './runtime.ts';

/** Returns the innermost of the caller's frames that holds this lock and may be entered. */
export function findEnterable(runtime: Runtime, { resource, limit }: Claim): Frame | undefined {
  if (!areFramesEnabled()) return undefined;
  return currentFrames().findLast(
    (frame) =>
      frame.isReentrant &&
      frame.state !== 'closed' &&
      frame.hold.claim?.resource.key === resource.key &&
      frame.hold.claim.limit === limit &&
      frame.hold.belongsTo(runtime) &&
      !wasGivenUp(frame),
  );
}

/**
 * Enters the frame's hold, after the sibling calls that came first. Returns `undefined` if its callback has
 * released it by then.
 */
export async function enter(
  runtime: Runtime,
  frame: Frame,
  claim: Claim,
  settings: AcquireSettings,
): Promise<NestedHold | Busy | undefined> {
  const { turns } = frame;
  checkCovered(frame, claim);
  const turn = await runtime.waiting(settings, (wait) => {
    if (!settings.isProbe)
      runtime.deadlocks?.watch(wait, { claim, turnIn: frame, earlier: settings.earlier });
    const take = () => turns.take(wait);
    return wait.race(settings.isProbe ? () => wait.withoutWaiting(take) : take, async (late) =>
      turns.end(late),
    );
  });
  if (!turn) return new Busy(runtime, claim.resource, undefined);
  try {
    // The hold may have been downgraded during the wait.
    checkCovered(frame, claim);
  } catch (error) {
    turns.end(turn);
    throw error;
  }
  if (wasGivenUp(frame)) return void turns.end(turn);
  return new NestedHold(frame, claim, turn, settings.signal !== undefined);
}

/** A lost hold is still entered, so that the nested call fails as the work around it does. */
function wasGivenUp({ hold }: Frame): boolean {
  return !hold.isHeld() && !hold.loss;
}

function checkCovered({ hold }: Frame, { resource: { name }, mode, permits }: Claim): void {
  const heldPermits = hold.root.claim?.permits ?? 1;
  if (covers(hold.mode, mode) && permits <= heldPermits) return;
  const problem =
    permits > heldPermits
      ? `asked for ${permits} permits of ${showName(name)} inside a callback that holds ${heldPermits}: take them all at first`
      : `asked for lock ${showName(name)} as ${mode} inside a callback that holds it as ${hold.mode}: take the stronger mode first, or use held.convert()`;
  throw new LockError('DEADLOCK', `deadlock: ${problem}`, { lockName: name });
}
