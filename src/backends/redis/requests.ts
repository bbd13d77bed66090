import { unreadable } from '../../core/format.ts';
import type { Resource } from '../../core/names.ts';
import type { Call } from '../../util/coalesce.ts';
import type { RedisConnection } from './connection.ts';
import type { Client } from './driver/client.ts';
import { classify, isFromReplica } from './errors.ts';
import { redisKey } from './keys.ts';
import {
  APPLY,
  type Reply,
  type ScriptAnswer,
  type ScriptRequest,
  takeIfFree,
  toLines,
} from './lua/apply.ts';

export interface LockRequest {
  readonly resource: Resource;
  readonly request: ScriptRequest;
}

type LockCall = Call<LockRequest, ScriptAnswer>;

/** Returns a function that applies one request to a lock. The requests of one tick share script calls. */
export function requestSender(
  connection: RedisConnection,
  replicas: number,
): (request: LockRequest) => Promise<ScriptAnswer> {
  /** The key that was last found in use. It probably still is, and a plain SET would only waste a round trip. */
  let contested: string | undefined;

  function send(client: Client, calls: readonly LockCall[]): Promise<void> {
    const first = calls[0] as LockCall;
    const { resource, request } = first.input;
    const isLoneNewcomer = calls.length === 1 && request.op === 'acquire' && request.beat === 1;
    if (!isLoneNewcomer || replicas > 0) return runScript(client, calls, false);
    if (resource.key === contested) return runScript(client, calls, true);
    return takeIfFree(client, resource, request).then((reply) =>
      String(reply) === 'OK' ? first.resolve(uncontendedAnswer(request)) : runScript(client, calls, true),
    );
  }

  function runScript(client: Client, calls: readonly LockCall[], notesContest: boolean): Promise<void> {
    const keys: string[] = [];
    let lines = '';
    // A release that a failover forgets only delays the next holder, so it need not wait for replicas.
    let confirmations = 0;
    for (const { input } of calls) {
      keys.push(redisKey(input.resource.key));
      lines += toLines(input.resource, input.request);
      if (input.request.op !== 'release') confirmations = replicas;
    }
    return APPLY.run(client, keys, [lines], confirmations).then(({ reply, shortfall }) => {
      if (notesContest) contested = reply[0] === true ? undefined : calls[0]?.input.resource.key;
      let index = 0;
      for (const call of calls) settle(client, call, reply[index++] as Reply, shortfall);
    });
  }

  return connection.batched(({ resource }) => resource.key, send);
}

function settle(client: Client, call: LockCall, reply: Reply, shortfall: Error | undefined): void {
  const { resource, request } = call.input;
  const answer = reply === true ? uncontendedAnswer(request) : reply;
  if (answer.is === 'failed') {
    // Thrown, so that the connection is replaced. No request of this batch can have written anything.
    if (isFromReplica(answer.message)) throw new Error(answer.message);
    call.reject(classify(new Error(answer.message)));
  } else if (answer.is === 'unreadable') {
    call.reject(unreadable(client.prefix + redisKey(resource.key), answer.version));
  } else if (shortfall && confirmsHold(answer)) call.reject(shortfall);
  else call.resolve(answer);
}

function uncontendedAnswer(request: ScriptRequest): ScriptAnswer {
  return request.op === 'acquire'
    ? { is: 'held', mode: request.mode, leaseMs: request.leaseMs }
    : { is: 'released' };
}

function confirmsHold({ is }: ScriptAnswer): boolean {
  return is === 'held' || is === 'converting' || is === 'deadlock';
}
