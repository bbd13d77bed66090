import { invalid, permanentError } from '../../core/errors.ts';
import type { ConnectScope } from '../../kit/connector.ts';
import { loadDriver } from '../../kit/driver.ts';
import { causeOf } from '../../kit/errors.ts';
import type { Address } from '../../kit/url.ts';
import { ignore } from '../../util/errors.ts';
import { quote } from '../../util/text.ts';
import { MysqlConnection } from './connection.ts';
import type { Driver, RawConnection, RawPool } from './driver.ts';
import { checkConnection, clonePool, destroy, hasEnded, unref } from './private.ts';
import { readAddress } from './url.ts';

const MYSQL2 = { name: 'mysql2', minVersion: '3', bundled: () => import('mysql2' as string) };

/** Where connections come from. */
export interface Source {
  /** The user's one connection, if that is all there is. */
  readonly borrowed?: object;
  /** Whether its connections take several statements at once. */
  readonly takesScripts: boolean;
  /** `attributes` label the connection, where that can be done. */
  open(scope: ConnectScope, attributes: object): Promise<MysqlConnection>;
}

export function urlSource(address: Address): Source {
  const { options, tls } = readAddress(address);
  const plain = optionsSource(options);
  if (!tls) return plain;
  const encrypted = optionsSource({ ...options, ssl: tls.ssl });
  if (!tls.isOptional) return encrypted;
  return {
    takesScripts: true,
    open: (scope, attributes) =>
      encrypted.open(scope, attributes).catch((error: unknown) => {
        if (!/^HANDSHAKE_(NO_SSL_SUPPORT|SSL_ERROR)$/.test(String(causeOf(error).code))) throw error;
        return plain.open(scope, attributes);
      }),
  };
}

/** Connections with these options of `mysql2.createConnection`. */
export function optionsSource(options: object): Source {
  return {
    takesScripts: true,
    async open(scope, connectAttributes) {
      const driver = await loadDriver<Driver>('mysql', MYSQL2);
      let raw: RawConnection;
      try {
        raw = driver.createConnection({
          trace: false,
          connectAttributes,
          ...options,
          multipleStatements: true,
        });
      } catch (error) {
        throw invalid('mysql2 refused a parameter of the URL', error);
      }
      raw.on('error', ignore);
      scope.onClose(() => destroy(raw));
      checkConnection(raw);
      unref(raw);
      await new Promise<void>((resolve, reject) => {
        raw.connect((error) => {
          if (!error) return resolve();
          destroy(raw);
          reject(error);
        });
      });
      return new MysqlConnection(raw, scope);
    },
  };
}

/**
 * Connections like the pool's, but outside it, so that locks never take one that the protected work needs.
 * `usesDatabase` says whether the connection's current database decides where the locks are.
 */
export function poolSource(given: unknown, usesDatabase: boolean): Source {
  const pool = unwrap<RawPool>(given, 'pool');
  if (typeof pool?.getConnection !== 'function' || !pool.config?.connectionConfig)
    throw invalid(`pool must be a pool of mysql2 or mysql2/promise, not ${quote(given)}`);
  return {
    takesScripts: true,
    async open(scope, attributes) {
      const raw = await new Promise<RawConnection>((resolve, reject) => {
        clonePool(pool, attributes).getConnection((error, made) => (error ? reject(error) : resolve(made)));
      });
      raw.on('error', ignore);
      scope.onClose(() => destroy(raw));
      // Listeners set roles and the like. They run first, so that their own queries see the user's settings.
      const hasListeners = pool.listenerCount('connection') > 0;
      if (hasListeners) pool.emit('connection', raw);
      const connection = new MysqlConnection(raw, scope);
      if (hasListeners && usesDatabase) await refuseOtherDatabase(connection, pool);
      return connection;
    },
  };
}

export function borrowedSource(given: unknown): Source {
  const raw = unwrap<RawConnection>(given, 'connection');
  if (typeof raw?.execute !== 'function' || !('threadId' in raw))
    throw invalid(`connection must be one connection of mysql2 or mysql2/promise, not ${quote(given)}`);
  checkConnection(raw);
  return {
    borrowed: raw,
    takesScripts: false,
    async open(scope) {
      if (!hasEnded(raw)) return new MysqlConnection(raw, scope, true);
      throw permanentError('the mysql2 connection has ended, and only a pool or a URL can connect again');
    },
  };
}

export function ormSource({ connect }: { connect(): Promise<RawConnection> }): Source {
  return { takesScripts: false, open: async (scope) => new MysqlConnection(await connect(), scope) };
}

/** Release 1 did not run the listeners, so to follow their `USE` would move the locks away from its own. */
async function refuseOtherDatabase(connection: MysqlConnection, pool: RawPool): Promise<void> {
  const [[bytes] = []] = await connection.select('SELECT CAST(DATABASE() AS BINARY)');
  const [used, configured] = [String(bytes ?? ''), pool.config.connectionConfig.database ?? ''];
  if (used.toLowerCase() === configured.toLowerCase()) return;
  throw invalid(
    `a listener of the pool switches to the database ${quote(used)}, and locks belong to one database: set it as the pool's database option`,
  );
}

/** `mysql2/promise` keeps the callback form in a property. */
function unwrap<T>(given: unknown, property: string): T | undefined {
  return ((given as Record<string, unknown> | undefined)?.[property] ?? given) as T | undefined;
}
