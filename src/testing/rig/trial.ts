import { randomUUID } from 'node:crypto';
import type { Backend, Engine } from '../../core/contracts.ts';
import type { LockEvent, Options } from '../../core/types.ts';
import { createLocks, type Locks } from '../../locks.ts';
import { systemTime, type TimeSource } from '../../util/time.ts';
import { Relay } from '../relay.ts';
import type { Subject } from '../subject.ts';
import { type Pending, pending, staysPending, until } from './expect.ts';
import { openBackend } from './open.ts';
import { Peer } from './peer.ts';

/** Long enough that a busy test machine does not starve a healthy holder of its renewals. */
const DEFAULT_LEASE_MS = 2500;

/** What a case works with. All of it shares a namespace of its own, and is closed afterwards. */
export interface Trial {
  /** Two clients with a connection each, as two processes would have. */
  readonly a: Locks;
  readonly b: Locks;
  readonly namespace: string;
  /** A lease short enough for a case to wait until it expires. */
  readonly lease: number;
  /** What all the clients have reported so far. */
  readonly events: readonly LockEvent[];
  /** Another client, which connects on first use. */
  create(options?: Options, url?: string, limits?: Limits): Promise<Locks>;
  /** Another client, connected. */
  open(options?: Options, url?: string, limits?: Limits): Promise<Locks>;
  /** Another client, behind a relay, with its connections made and used. */
  relayed(options?: Options, limits?: Limits): Promise<{ far: Locks; relay: Relay }>;
  /** Another client, in a process of its own. */
  spawn(options?: Options): Promise<Peer>;
  /** Starts an acquisition, and returns once it is waiting. */
  queue<T>(start: () => Promise<T>): Promise<Pending<T>>;
  /** This many, or a fifth of that on a slow server. */
  crowd(size: number): number;
  /** What a user cannot see of a client: its engine, and the timers that it has running. */
  inside(locks: Locks): Inside;
}

/** Replaces the back end's own limit, so that a small burst is enough to fill the scheduler's queue. */
type Limits = Pick<Backend, 'maxInFlight'>;

interface Inside {
  engine: Engine;
  timers: Set<unknown>;
}

interface Client extends Inside {
  close: (() => unknown) | undefined;
}

export async function runTrial(subject: Subject, body: (trial: Trial) => Promise<void>): Promise<void> {
  const namespace = `conformance-${randomUUID()}`;
  const events: LockEvent[] = [];
  const clients = new Map<Locks, Client>();
  const relays: Relay[] = [];
  const peers: Peer[] = [];

  const create: Trial['create'] = async (options, url = subject.url, limits) => {
    const { backend, close } = await openBackend(url, subject.module);
    const inside = { timers: new Set(), close } as Client;
    const onEvent = (event: LockEvent): unknown => events.push(event);
    const locks = createLocks({ ...watched(backend, inside), ...limits }, { namespace, onEvent, ...options });
    clients.set(locks, inside);
    return locks;
  };
  const open: Trial['open'] = async (options, url, limits) => {
    const locks = await create(options, url, limits);
    await locks.ready();
    return locks;
  };
  const tools: Omit<Trial, 'a' | 'b'> = {
    namespace,
    lease: subject.leaseMs ?? DEFAULT_LEASE_MS,
    events,
    create,
    open,
    async relayed(options, limits) {
      const relay = await Relay.start(subject.url, subject.addresses);
      relays.push(relay);
      const far = await open(options, relay.url, limits);
      await far.mutex('warm-up').run(() => {});
      return { far, relay };
    },
    async spawn(options) {
      const peer = Peer.take();
      peers.push(peer);
      await peer.call('open', subject.url, subject.module, { namespace, ...options });
      return peer;
    },
    async queue(start) {
      const from = events.length;
      const call = pending(start());
      await until(
        'it waits',
        () => call.settled || events.slice(from).some(({ type }) => type === 'waiting'),
      );
      if (call.settled) await staysPending(call);
      return call;
    },
    crowd: (size) => (subject.slow ? Math.ceil(size / 5) : size),
    inside: (locks) => clients.get(locks) as Inside,
  };

  try {
    const [a, b] = await Promise.all([open(), open()]);
    await body({ ...tools, a, b });
    await Promise.all(peers.map((peer) => peer.giveBack()));
    peers.length = 0;
  } finally {
    for (const peer of peers) peer.signal('SIGKILL');
    for (const relay of relays) relay.restore();
    await Promise.all([...clients].map(([locks, { close }]) => locks.close({ grace: '2s' }).then(close)));
    await Promise.all(relays.map((relay) => relay.close()));
  }
}

function watched(backend: Backend, inside: Inside): Backend {
  const source = backend.time ?? systemTime();
  const time: TimeSource = {
    now: () => source.now(),
    nextTurn: source.nextTurn,
    at(timeMs, fire) {
      const cancel = source.at(timeMs, () => {
        inside.timers.delete(cancel);
        fire();
      });
      inside.timers.add(cancel);
      return () => {
        inside.timers.delete(cancel);
        cancel();
      };
    },
  };
  return {
    ...backend,
    name: backend.name,
    time,
    open(context) {
      inside.engine = backend.open(context);
      return inside.engine;
    },
  };
}
