import type { Context, Finding } from '../../core/contracts.ts';
import type { Store } from '../../core/store.ts';
import type { SessionAdapter } from '../../engines/session/index.ts';
import { finding } from '../../kit/doctor.ts';
import type { DatabaseHost } from '../../kit/sql/backend.ts';
import type { SqlDatabase } from '../../kit/sql/dialect.ts';
import { LinkPool, prepared } from '../shared/link.ts';
import { ERRNO, errnoOf } from './driver.ts';
import { mysqlInspector, readLocks, TO_SEE_LOCKS } from './inspector.ts';
import { keyOf } from './keys.ts';
import { MysqlLink } from './link.ts';
import { checkServer, configure, describeServer, findHazards, type Server } from './server.ts';
import { mysqlSession } from './session.ts';
import type { Source } from './source.ts';

/** The way to one server, for the table and for session locks. */
export class MysqlDatabase extends LinkPool<MysqlLink> implements SqlDatabase {
  readonly #source: Source;
  readonly #open: (onLost: (cause: unknown) => void) => Promise<MysqlLink>;

  constructor(source: Source, { clock, owner, process }: DatabaseHost & Partial<Pick<Context, 'process'>>) {
    const label = { program_name: 'holdfast', holdfast_owner: owner, holdfast_process: process ?? owner };
    const open = async (onLost: (cause: unknown) => void): Promise<MysqlLink> =>
      new MysqlLink(await source.open(label), source.isLent === true, onLost);
    super(async (onLost) => prepared(await open(onLost), (link) => admit(link).then(() => link)), clock);
    this.#source = source;
    this.#open = open;
  }

  isMissingTable(cause: unknown): boolean {
    const isOfStatement = typeof (cause as { sql?: unknown } | undefined)?.sql === 'string';
    return (
      errnoOf(cause) === ERRNO.unknownTable || (errnoOf(cause) === ERRNO.unknownDatabase && isOfStatement)
    );
  }

  async diagnose(): Promise<Finding[]> {
    const link = await this.#open(() => {});
    try {
      const server = await describeServer(link);
      return [
        ...findHazards(server),
        finding(
          'proxy',
          'the connection goes straight to the server',
          server.sessionId !== link.threadId && {
            level: 'warning',
            message:
              'a proxy answers for the server, and session locks are safe only if it pins them to the primary',
            remedy: 'connect to the primary itself, or use ?engine=lease',
          },
        ),
        finding(
          'inspection',
          'session locks can be listed',
          !(await readLocks(link, 'LIMIT 0')) && {
            level: 'warning',
            message: 'session locks cannot be listed, nor their waiters counted',
            remedy: TO_SEE_LOCKS,
          },
        ),
      ];
    } finally {
      await link.close();
    }
  }

  sessions({ namespace }: Context, store: Store): SessionAdapter {
    const { isLent } = this.#source;
    return {
      modes: ['exclusive'],
      hasLeases: !isLent,
      borrowedClient: isLent ? this.#source : undefined,
      store,
      inspector: mysqlInspector(this, namespace),
      key: keyOf,
      connect: async ({ leaseMs, onLost }) =>
        prepared(await this.#open(onLost), async (link) =>
          mysqlSession(link, await admit(link, leaseMs), this),
        ),
    };
  }
}

/** Every connection is checked, since the next may reach another server. */
async function admit(link: MysqlLink, leaseMs?: number): Promise<Server> {
  const server = await describeServer(link);
  checkServer(server);
  if (!link.isLent) await configure(link, server, leaseMs);
  return server;
}
