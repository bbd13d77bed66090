import { unreadable } from '../../core/format.ts';
import type { Resource } from '../../core/names.ts';
import { type Call, coalesce } from '../../util/coalesce.ts';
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

interface Submission {
  readonly resource: Resource;
  readonly request: ScriptRequest;
}

type Job = Call<Submission, ScriptAnswer>;

/** Sends the requests of one tick in as few script calls as their slots allow. */
export class Batcher {
  readonly #connection: Connection;
  readonly #replicas: number;
  /** The key that was last found in use. It probably still is, and a plain SET would only waste a round trip. */
  #contested: string | undefined;
  readonly #submit = coalesce((jobs: readonly Job[]) => this.#sendAll(jobs));

  constructor(connection: Connection, replicas: number) {
    this.#connection = connection;
    this.#replicas = replicas;
  }

  submit(resource: Resource, request: ScriptRequest): Promise<ScriptAnswer> {
    return this.#submit({ resource, request });
  }

  /** Each batch is a request of its own, so that one silent node of a Cluster is noticed. */
  async #sendAll(jobs: readonly Job[]): Promise<void> {
    const slots = await this.#connection.use(async (client) =>
      client.isCluster ? bySlot(client, jobs, ({ input }) => input.resource.key) : [jobs],
    );
    for (const batch of slots.flatMap(split)) {
      this.#connection
        .use((client) => this.#send(client, batch))
        .catch((error: unknown) => {
          for (const job of batch) job.reject(error);
        });
    }
  }

  async #send(client: Client, jobs: readonly Job[]): Promise<void> {
    const replicas = jobs.every(({ input }) => input.request.op === 'release') ? 0 : this.#replicas;
    const { resource, request } = (jobs[0] as Job).input;
    const isLoneNewcomer = jobs.length === 1 && request.op === 'acquire' && request.beat === 1;
    const mayBeFree = isLoneNewcomer && resource.key !== this.#contested;
    if (replicas === 0 && mayBeFree && (await takeIfFree(client, resource, request)))
      return jobs[0]?.resolve(shortcutAnswer(request));

    const keys = jobs.map((job) => redisKey(job.input.resource.key));
    let lines = '';
    for (const job of jobs) lines += toLines(job.input.resource, job.input.request);
    const { reply, shortfall } = await APPLY.runReplicated(client, keys, [lines], replicas);
    if (isLoneNewcomer) this.#contested = reply[0] === true ? undefined : resource.key;
    for (const [index, job] of jobs.entries()) {
      const given = reply[index] as Reply;
      const answer = given === true ? shortcutAnswer(job.input.request) : given;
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
