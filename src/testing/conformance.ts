import { capabilities } from './api/capabilities.ts';
import { closing } from './api/closing.ts';
import { conversion } from './api/conversion.ts';
import { detaching } from './api/detaching.ts';
import { events } from './api/events.ts';
import { groups } from './api/groups.ts';
import { holding } from './api/holding.ts';
import { inspection } from './api/inspection.ts';
import { lingering } from './api/lingering.ts';
import { modes } from './api/modes.ts';
import { nesting } from './api/nesting.ts';
import { semaphores } from './api/semaphores.ts';
import { stalls } from './api/stalls.ts';
import { store } from './api/store.ts';
import { clocks } from './promises/clocks.ts';
import { exclusion } from './promises/exclusion.ts';
import { failover } from './promises/failover.ts';
import { fairness } from './promises/fairness.ts';
import { fencing } from './promises/fencing.ts';
import { guest } from './promises/guest.ts';
import { loss } from './promises/loss.ts';
import { names } from './promises/names.ts';
import { orphans } from './promises/orphans.ts';
import { overload } from './promises/overload.ts';
import { place } from './promises/place.ts';
import { tidiness } from './promises/tidiness.ts';
import { waking } from './promises/waking.ts';
import { cooldown } from './recipes/cooldown.ts';
import { election } from './recipes/election.ts';
import { guarded } from './recipes/guarded.ts';
import { once } from './recipes/once.ts';
import { rateLimiter } from './recipes/rate-limiter.ts';
import { Schedule } from './rig/schedule.ts';
import { has, type It, laneFor, type Topic } from './rig/topic.ts';
import { runTrial } from './rig/trial.ts';
import type { Runner, Subject } from './subject.ts';

const CASE_LIMIT_MS = 60_000;

const TOPICS: Readonly<Record<string, Topic>> = {
  Exclusion: exclusion,
  'The holder hears first': loss,
  Fencing: fencing,
  'No orphans': orphans,
  Fairness: fairness,
  'No polling where the server can push': waking,
  'Exact names': names,
  'No clock is shared': clocks,
  'Nothing piles up': tidiness,
  'A good guest': guest,
  'One name, one place': place,
  'Overload only slows': overload,
  'It follows a failover': failover,

  Capabilities: capabilities,
  Holding: holding,
  Modes: modes,
  Conversion: conversion,
  Semaphores: semaphores,
  Groups: groups,
  Nesting: nesting,
  Detaching: detaching,
  Lingering: lingering,
  Inspection: inspection,
  Events: events,
  Closing: closing,
  'The store': store,

  Stalls: stalls,
  Election: election,
  Cooldown: cooldown,
  'Run once': once,
  'Rate limiter': rateLimiter,
  'Guarded value': guarded,
};

/** Registers the conformance tests that apply to `subject`. Let the runner start them all concurrently. */
export function conformance(subject: Subject, { describe, test }: Runner): void {
  const schedule = new Schedule(subject.slow);
  describe(`${subject.name} conforms`, () => {
    for (const [heading, topic] of Object.entries(TOPICS)) {
      const it: It = (title, needs, body) => {
        if (!needs.every((need) => has(subject, need)) || (subject.short && !needs.includes('basic'))) return;
        const run = (): Promise<void> => runTrial(subject, (trial) => inTime(body(trial)));
        test(`${heading}: ${title}`, () => schedule.run(laneFor(needs), run));
      };
      topic(it, subject);
    }
  });
}

/** Its timer also keeps the process alive while a case waits for a signal. */
function inTime(work: Promise<void>): Promise<void> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(
      () => reject(new Error(`still running after ${CASE_LIMIT_MS} ms`)),
      CASE_LIMIT_MS,
    );
    work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}
