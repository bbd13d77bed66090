import { invalid, permanentError } from '../../core/errors.ts';
import { loadDriver } from '../../kit/driver.ts';
import { readChoice, readFlag } from '../../kit/settings.ts';
import type { Address } from '../../kit/url.ts';
import { ignore } from '../../util/errors.ts';
import { quote } from '../../util/text.ts';
import { type Driver, type RawConnection, type RawPool, toLockError } from './driver.ts';

/** Where connections come from. */
export interface Source {
  /** Whether it is one connection of the user's. */
  readonly isLent?: boolean;
  /** `attributes` label the connection, where that can be done. */
  open(attributes: object): Promise<RawConnection>;
}

/** Other libraries' parameters that mean nothing here, and that `mysql2` would print a warning about. */
const FOREIGN =
  /^(connection_limit|(pool|connect|socket)_timeout|schema|statement_cache_size|serverTimezone|useUnicode|characterEncoding|autoReconnect|reconnect)$/;
const TLS_MODES = ['disabled', 'preferred', 'required', 'verify_ca', 'verify_identity'] as const;

export function urlSource(address: Address): Source {
  const options = driverOptions(address);
  return {
    async open(attributes) {
      const driver = await loadDriver<Driver>('mysql', 'mysql2');
      return new Promise((resolve, reject) => {
        let raw: RawConnection;
        try {
          raw = driver.createConnection({ trace: false, connectAttributes: attributes, ...options });
        } catch (error) {
          throw invalid('mysql2 refused a parameter of the URL', error);
        }
        raw.stream.unref?.();
        raw.on('error', ignore);
        raw.connect((error) => (error ? reject(toLockError(error)) : resolve(raw)));
      });
    },
  };
}

/** Connections like the pool's, from a twin of it: locks never take one that the protected work needs. */
export function poolSource(given: unknown): Source {
  const pool = unwrap<RawPool>(given, 'pool');
  if (typeof pool?.getConnection !== 'function' || !pool.config?.connectionConfig)
    throw invalid(`pool must be a pool of mysql2 or mysql2/promise, not ${quote(given)}`);
  const Pool = pool.constructor as new (options: object) => RawPool;
  return {
    open(attributes) {
      const theirs = pool.config.connectionConfig;
      const connectionConfig: object = Object.assign(Object.create(Object.getPrototypeOf(theirs)), theirs, {
        connectAttributes: { ...theirs.connectAttributes, ...attributes },
        trace: false,
      });
      const twin = new Pool({ config: { connectionConfig, connectionLimit: 0 } });
      return new Promise((resolve, reject) => {
        twin.getConnection((error, raw) => (error ? reject(toLockError(error)) : resolve(raw)));
      });
    },
  };
}

export function connectionSource(given: unknown): Source {
  const raw = unwrap<RawConnection>(given, 'connection');
  if (typeof raw?.execute !== 'function' || !raw.stream)
    throw invalid(`connection must be one connection of mysql2 or mysql2/promise, not ${quote(given)}`);
  return {
    isLent: true,
    async open() {
      if (!raw._closing && !raw.stream.destroyed) return raw;
      throw permanentError('the mysql2 connection has ended, and only a pool or a URL can connect again');
    },
  };
}

export function ormSource({ connect }: { connect(): Promise<RawConnection> }): Source {
  return { open: () => connect().catch((error: unknown) => Promise.reject(toLockError(error))) };
}

/** `mysql2/promise` keeps the callback form in a property. */
function unwrap<T>(given: unknown, property: string): T | undefined {
  return ((given as Record<string, unknown> | undefined)?.[property] ?? given) as T | undefined;
}

function driverOptions({ hosts, user, password, path, params }: Address): object {
  if (hosts.length > 1) throw invalid('MySQL locks live on one server: give the URL one host, the primary');
  const options: Record<string, unknown> = { ...hosts[0], user, password, database: path.slice(1) };
  for (const [name, value] of params) {
    const ssl = readTls(name, value);
    if (ssl !== undefined) options.ssl ||= ssl;
    else if (name === 'socket' || name === 'unix_socket') options.socketPath = value;
    else if (name === 'user' || name === 'password') options[name] = value;
    else if (!FOREIGN.test(name)) options[name] = readJson(value);
  }
  return options;
}

/** `mysql2` would ignore the ways in which other clients ask for TLS, and connect without it. */
function readTls(name: string, value: string): object | false | undefined {
  const [verified, unverified] = [{ verifyIdentity: true }, { rejectUnauthorized: false }];
  if (name === 'sslaccept') return value === 'accept_invalid_certs' ? unverified : verified;
  if (name === 'useSSL' || (name === 'ssl' && /^(true|false|1|0)$/i.test(value)))
    return readFlag(value, name, false) && verified;
  if (!/^ssl[-_]?mode$/i.test(name)) return undefined;
  const mode = readChoice(value.toLowerCase(), name, TLS_MODES);
  return {
    disabled: false as const,
    preferred: false as const,
    required: unverified,
    verify_ca: {},
    verify_identity: verified,
  }[mode];
}

/** As `mysql2` reads a parameter. */
function readJson(value: string): unknown {
  try {
    return JSON.parse(value);
  } catch {
    return value;
  }
}
