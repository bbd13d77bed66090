// Importing this points `oracledb` at the simulator. Only the layer that speaks Oracle's wire protocol is replaced,
// so the real driver still checks every bind and option, and runs a connection's calls one at a time.
import { once } from 'node:events';
import { createRequire } from 'node:module';
import { connect } from 'node:net';
import { createInterface } from 'node:readline';
import { oracle } from '../../../src/backends/oracle/index.ts';
import { HOST } from '../servers/ports.ts';

const require = createRequire(new URL('../../../package.json', import.meta.url));
export const oracledb = require('oracledb');

const failure = (message: string) =>
  Object.assign(new Error(message), { errorNum: Number(/^ORA-(\d+)/.exec(message)?.[1] ?? 0) });

/** The types of the columns that a read of the table returns. */
const RECORD_TYPES = ['NUMBER', 'RAW', 'BLOB', 'NUMBER', 'RAW'].map((type) => oracledb[`DB_TYPE_${type}`]);

/** Lets the driver's own rules, and so the user's `fetchAsString`, decide how each column is fetched. */
function fetchRecord(row: unknown[], options: object) {
  const { _determineFetchType } = require('oracledb/lib/impl/resultset.js').prototype;
  return row.map((value, i) => {
    const column = { dbType: RECORD_TYPES[i], fetchType: undefined, converter: undefined };
    _determineFetchType(column, options, []);
    if (value === null || column.dbType === oracledb.DB_TYPE_NUMBER) return value;
    if (column.fetchType === oracledb.DB_TYPE_BLOB) return { isLobLocator: true };
    return column.converter?.(Buffer.from(value)) ?? Buffer.from(value);
  });
}

const wire = {
  async connect({ connectString }) {
    const stream = connect({ host: HOST, port: Number(/:(\d+)/.exec(connectString)?.[1]), noDelay: true });
    stream.on('error', () => {});
    await once(stream, 'connect').catch(() =>
      Promise.reject(failure('NJS-503: connection could not be established')),
    );
    this.nscon = {
      ntAdapter: { stream, connected: true },
      get connected() {
        return !stream.destroyed;
      },
    };
    this.stream = stream;
    createInterface({ input: stream })
      .on('error', () => {})
      .on('line', (line) => this.hear(JSON.parse(line)));
    stream.on('close', () => this.hear?.());
  },

  async execute(sql, _iterations, binds, options) {
    const { autoCommit } = options;
    const inputs = binds.flatMap(({ name, pos, dir, values: [value = null] }) =>
      dir === oracledb.BIND_OUT ? [] : [[`:${name ?? pos}`, Buffer.isBuffer(value) ? String(value) : value]],
    );
    const named = new Set(sql.replace(/'.*?'/g, '').match(/:\w+/g));
    if (named.size !== binds.length) throw failure('NJS-098: the binds do not match the placeholders');
    if (/"HOLDFAST_LOCKS"/.test(sql) && !autoCommit) throw failure('the simulator has no uncommitted writes');
    const reply = await new Promise<Record<string, unknown> | undefined>((resolve) => {
      this.hear = resolve;
      if (this.stream.destroyed) resolve(undefined);
      this.stream.write(
        `${JSON.stringify({ sql, binds: Object.fromEntries(inputs), clientId: this.label })}\n`,
      );
    });
    if (!reply) throw failure('NJS-500: connection to the Oracle Database was broken');
    this.inTransaction = reply.inTransaction;
    if (reply.error) throw failure(String(reply.error));
    const rows = /^SELECT .* version,/s.test(sql)
      ? reply.rows.map((row) => fetchRecord(row, options))
      : reply.rows;
    return { rows, outBinds: named.has(':answer') ? { answer: reply.answer } : undefined };
  },

  commit() {
    return this.execute('COMMIT', 1, [], {});
  },
  rollback() {
    return this.execute('ROLLBACK', 1, [], {});
  },
  async breakExecution() {
    this.stream.write('{}\n');
  },
  async close() {
    if (this._pool && !this._dropSess) await this._pool.release(this);
    else this.stream.destroy();
  },
  setClientId(label) {
    this.label = label;
  },
  getTransactionInProgress() {
    return this.inTransaction === true;
  },
  isHealthy() {
    return !this.stream.destroyed;
  },
};

Object.assign(require('oracledb/lib/thin/connection.js').prototype, wire);

/** For the conformance suite, whose other processes import this too. */
export const backend = (url: string) => oracle({ url });
