import { unreadable } from '../../core/format.ts';
import type { Resource } from '../../core/names.ts';
import type { Client } from './driver/client.ts';
import type { Connection } from './driver/connection.ts';
import { isFromReplica, toLockError } from './driver/errors.ts';
import { bySlot, redisKey } from './keys.ts';
import {
  APPLY,
  type Reply,
  type ScriptAnswer,
  type ScriptRequest,
  takeIfFree,
  toLines,
} from './lua/apply.ts';

/** Small enough not to block the server, and for it to work on one batch while this process fills the next. */
const LARGEST_BATCH = 32;

interface Job {
  readonly resource: Resource;
  readonly request: ScriptRequest;
  resolve(answer: ScriptAnswer): void;
  reject(error: unknown): void;
}

/** Sends the requests of one tick in as few script calls as their slots allow. */
export class Batcher {
  readonly #connection: Connection;
  readonly #replicas: number;
  /** A Cluster's jobs are not sent until the tick ends, since few of any 32 share a slot. */
  #isCluster = false;
  /** The key that was last found in use. It probably still is, and a plain SET would only waste a round trip. */
  #contested: string | undefined;
  #jobs: Job[] = [];

  constructor(connection: Connection, replicas: number) {
    this.#connection = connection;
    this.#replicas = replicas;
  }

  submit(resource: Resource, request: ScriptRequest): Promise<ScriptAnswer> {
    return new Promise((resolve, reject) => {
      const size = this.#jobs.push({ resource, request, resolve, reject });
      // From a promise callback, this runs only after all the callers that the last reply woke.
      if (size === 1) process.nextTick(this.#flush);
      else if (size === LARGEST_BATCH && !this.#isCluster) this.#flush();
    });
  }

  readonly #flush = (): void => {
    const jobs = this.#jobs;
    if (jobs.length === 0) return;
    this.#jobs = [];
    const sendAll = (client: Client): Promise<unknown> => {
      this.#isCluster = client.isCluster;
      if (!client.isCluster) return this.#send(client, jobs);
      const batches = bySlot(client, jobs, (job) => job.resource.key).flatMap(split);
      for (const batch of batches) this.#settle(batch, (client) => this.#send(client, batch));
      return Promise.resolve();
    };
    this.#settle(jobs, sendAll);
  };

  #settle(jobs: readonly Job[], send: (client: Client) => Promise<unknown>): void {
    this.#connection.use(send).catch((error: unknown) => {
      for (const job of jobs) job.reject(error);
    });
  }

  async #send(client: Client, jobs: readonly Job[]): Promise<void> {
    const replicas = jobs.every(({ request }) => request.op === 'release') ? 0 : this.#replicas;
    const { resource, request } = jobs[0] as Job;
    const isLoneNewcomer = jobs.length === 1 && request.op === 'acquire' && request.beat === 1;
    const mayBeFree = isLoneNewcomer && resource.key !== this.#contested;
    if (replicas === 0 && mayBeFree && (await takeIfFree(client, resource, request)))
      return jobs[0]?.resolve(shortcutAnswer(request));

    const keys = jobs.map((job) => redisKey(job.resource.key));
    let lines = '';
    for (const job of jobs) lines += toLines(job.resource, job.request);
    const { reply, shortfall } = await APPLY.runReplicated(client, keys, [lines], replicas);
    if (isLoneNewcomer) this.#contested = reply[0] === true ? undefined : resource.key;
    for (const [index, job] of jobs.entries()) {
      const given = reply[index] as Reply;
      const answer = given === true ? shortcutAnswer(job.request) : given;
      if (answer.is === 'failed') {
        // The whole batch has failed alike, and the connection needs to know.
        if (isFromReplica(answer.message)) throw new Error(answer.message);
        job.reject(toLockError(new Error(answer.message)));
      } else if (answer.is === 'unreadable')
        job.reject(unreadable(`${client.prefix}${keys[index]}`, answer.version));
      else if (shortfall && confirmsHold(answer)) job.reject(shortfall);
      else job.resolve(answer);
    }
  }
}

function shortcutAnswer(request: ScriptRequest): ScriptAnswer {
  return request.op === 'acquire'
    ? { is: 'held', mode: request.mode, leaseMs: request.leaseMs }
    : { is: 'released' };
}

function confirmsHold({ is }: ScriptAnswer): boolean {
  return is === 'held' || is === 'converting' || is === 'deadlock';
}

function split(jobs: readonly Job[]): Job[][] {
  const length = Math.ceil(jobs.length / LARGEST_BATCH);
  return Array.from({ length }, (_, index) => jobs.slice(index * LARGEST_BATCH, (index + 1) * LARGEST_BATCH));
}
