import type { Capability } from '../../core/contracts.ts';
import { addressesIn } from '../relay.ts';
import type { Subject } from '../subject.ts';
import type { Lane } from './schedule.ts';
import type { Trial } from './trial.ts';

/** What a case may ask for besides a capability, and which subjects have it. */
const TRAITS = {
  /** It is part of a short run too. */
  basic: () => true,
  /** It mostly waits for time to pass. */
  timed: () => true,
  /** It fills the thread that all cases share while a lease is at stake, so no other case runs beside it. */
  alone: () => true,
  relay: ({ url, addresses = addressesIn(url) }) => addresses.length > 0,
  /** The back end itself reads the URL, and not a client that the subject's module makes. */
  url: ({ module, readsUrl = module === undefined }) => readsUrl,
  process: ({ processes = true }) => processes,
  expiry: ({ expires = true }) => expires,
  order: ({ ordered = true }) => ordered,
  push: ({ pushes = true }) => pushes,
  tidy: ({ tidies = true }) => tidies,
  restart: ({ restart }) => restart !== undefined,
  /** Holds end with their connection. */
  sessions: ({ engine }) => engine === 'session',
  /** Holds outlast their connection. */
  leases: ({ engine }) => engine !== 'session',
  /** Each hold is renewed on its own, and not with a session that many share. */
  renewals: ({ engine }) => engine === 'lease',
} satisfies Record<string, (subject: Subject) => boolean>;

export type Need = Capability | keyof typeof TRAITS;

/** Declares a case, which runs on the subjects that have all that it needs. */
export type It = (title: string, needs: Need[], body: (trial: Trial) => Promise<void>) => void;

export type Topic = (it: It, subject: Subject) => void;

export function has(subject: Subject, need: Need): boolean {
  if (need in TRAITS) return TRAITS[need as keyof typeof TRAITS](subject);
  return subject.capabilities.includes(need as Capability);
}

export function laneFor(needs: readonly Need[]): Lane {
  if (needs.includes('restart')) return 'restart';
  if (needs.includes('alone')) return 'alone';
  if (needs.includes('process')) return 'process';
  return needs.some((need) => need === 'timed' || need === 'relay' || need === 'expiry') ? 'waiting' : 'busy';
}

export function shows(subject: Subject, detail: NonNullable<Subject['shows']>[number]): boolean {
  return has(subject, 'inspect') && (subject.shows?.includes(detail) ?? subject.engine !== 'session');
}

/** A forced release ends a session lock only with its session. */
export function force({ engine }: Subject): { killSession: boolean } {
  return { killSession: engine === 'session' };
}
