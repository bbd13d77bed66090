// The server's side of as much of SQL Server's wire protocol, TDS 7.4, as the `mssql` driver needs here.
import type { Socket } from 'node:net';

export type Value = string | number | bigint | null;
export type Row = Record<string, Value>;

/** The answer to one statement. */
export interface Result {
  rows?: Row[];
  count?: number;
}

export interface Login {
  host: string;
  user: string;
  application: string;
  database: string;
}

export interface TdsSession {
  /** Rejects with an error that has a `number`. */
  run(sql: string, params: Row): Promise<Result[]>;
  transact(verb: 'begin' | 'commit' | 'rollback'): void;
  attention(): void;
}

const PACKET = { batch: 1, call: 3, reply: 4, attention: 6, transaction: 14, login: 16, prelogin: 18 };
const TOKEN = { columns: 0x81, error: 0xaa, loginAck: 0xad, row: 0xd1, change: 0xe3, done: 0xfd };
const DONE = { last: 0, more: 0x01, error: 0x02, count: 0x10, attention: 0x20 };
const TYPE = { integer: 0x26, nvarchar: 0xe7, varchar: 0xa7 };
const HEADER_BYTES = 8;
const BODY_BYTES = 4096 - HEADER_BYTES;
const UNBOUNDED = 0xffff;
const LATIN1_GENERAL = [0x09, 0x04, 0xd0, 0x00, 0x34];
/** A version, and "encryption is not supported". */
const PRELOGIN = Buffer.from('00000b0006' + '0100110001' + 'ff' + '100000000000' + '02', 'hex');

const bytes = (...parts: (number | Iterable<number>)[]) =>
  Buffer.concat(parts.map((part) => Buffer.from(typeof part === 'number' ? [part] : (part as number[]))));
const int = (value: number | bigint, size: number) =>
  Buffer.from(BigInt64Array.of(BigInt(value)).buffer, 0, size);
const text = (value: string, size: number) => bytes(int(value.length, size), Buffer.from(value, 'utf16le'));
const sized = (token: number, body: Buffer) => bytes(token, int(body.length, 2), body);
const done = (status: number, count = 0) => bytes(TOKEN.done, int(status, 2), int(0, 2), int(count, 8));

/** `logIn` refuses by returning errors. */
export function serveTds(socket: Socket, logIn: (login: Login) => TdsSession | Error[]) {
  let session: TdsSession;
  let unread = Buffer.alloc(0);
  let message: Buffer[] = [];
  let replies = Promise.resolve();

  async function answer(type: number, body: Buffer): Promise<Buffer> {
    if (type === PACKET.prelogin) return PRELOGIN;
    if (type === PACKET.attention) return done(DONE.attention);
    if (type === PACKET.login) {
      const field = (at: number) =>
        body.subarray(body.readUInt16LE(at)).toString('utf16le', 0, 2 * body.readUInt16LE(at + 2));
      const outcome = logIn({
        host: field(36),
        user: field(40),
        application: field(48),
        database: field(68),
      });
      if (Array.isArray(outcome)) return writeErrors(...outcome);
      session = outcome;
      const ack = bytes(1, [0x74, 0, 0, 4], text('Simulator', 1), [16, 0, 0, 0]);
      const collation = bytes(7, LATIN1_GENERAL.length, LATIN1_GENERAL, 0);
      return bytes(sized(TOKEN.change, collation), sized(TOKEN.loginAck, ack), done(DONE.last));
    }
    const request = body.subarray(body.readUInt32LE(0));
    if (type === PACKET.transaction) return transact(session, request.readUInt16LE(0));
    const [sql, params] = type === PACKET.batch ? [request.toString('utf16le'), {}] : readCall(request);
    return bytes(...(await session.run(sql, params)).map(writeResult), done(DONE.last));
  }

  socket.on('data', (data) => {
    unread = bytes(unread, data);
    while (unread.length >= HEADER_BYTES && unread.length >= unread.readUInt16BE(2)) {
      const [type, status] = unread;
      message.push(unread.subarray(HEADER_BYTES, unread.readUInt16BE(2)));
      unread = unread.subarray(unread.readUInt16BE(2));
      if (!(status & 1)) continue;
      const body = bytes(...message);
      message = [];
      if (type === PACKET.attention) setImmediate(() => session.attention());
      // The client gave up on this request before it had sent all of it.
      const reply = async () => (status & 2 ? done(DONE.error) : answer(type, body).catch(writeErrors));
      replies = replies.then(reply).then((answered) => send(socket, answered));
    }
  });
}

function send(socket: Socket, body: Buffer) {
  for (let at = 0; at < body.length; at += BODY_BYTES) {
    const part = body.subarray(at, at + BODY_BYTES);
    const isLast = at + BODY_BYTES >= body.length;
    socket.write(bytes(PACKET.reply, +isLast, int(part.length + HEADER_BYTES, 2).reverse(), int(0, 4), part));
  }
}

function transact(session: TdsSession, request: number) {
  const verb = request === 5 ? 'begin' : request === 7 ? 'commit' : 'rollback';
  session.transact(verb);
  const id = bytes(8, int(1, 8));
  const change = verb === 'begin' ? bytes(8, id, 0) : bytes(verb === 'commit' ? 9 : 10, 0, id);
  return bytes(sized(TOKEN.change, change), done(DONE.last));
}

/** Reads a call of `sp_executesql`: the statement, the declarations, and then the values. */
function readCall(request: Buffer): [string, Row] {
  let at = request.readUInt16LE(0) === UNBOUNDED ? 6 : 4 + 2 * request.readUInt16LE(0);
  const take = (size: number) => {
    at += size;
    return request.subarray(at - size, at);
  };
  const counted = (size: number, unit = 1) => take(unit * take(size).readUIntLE(0, size));

  function readValue(): Value {
    const [type] = take(1);
    if (type === TYPE.integer) {
      take(1);
      const value = counted(1);
      return value.length === 8 ? Number(value.readBigInt64LE()) : value.length ? value.readInt32LE() : null;
    }
    if (type !== TYPE.nvarchar && type !== TYPE.varchar) throw new Error(`TDS type ${type} is not simulated`);
    const encoding = type === TYPE.nvarchar ? 'utf16le' : 'latin1';
    const isChunked = take(2 + LATIN1_GENERAL.length).readUInt16LE() === UNBOUNDED;
    const length = isChunked ? take(8).readInt32LE() : take(2).readInt16LE();
    if (length === -1) return null;
    if (!isChunked) return take(length).toString(encoding);
    const chunks = [counted(4)];
    while (chunks.at(-1)?.length) chunks.push(counted(4));
    return bytes(...chunks).toString(encoding);
  }

  const values: [string, Value][] = [];
  while (at < request.length) {
    const name = counted(1, 2).toString('utf16le');
    take(1);
    values.push([name, readValue()]);
  }
  return [String(values[0][1]), Object.fromEntries(values.slice(2))];
}

function writeResult({ rows = [], count = rows.length }: Result) {
  const end = done(DONE.more | DONE.count, count);
  if (rows.length === 0) return end;
  const columns = Object.keys(rows[0]).map((name) => {
    const kind = typeof rows.find((row) => row[name] !== null)?.[name];
    return { name, size: kind === 'bigint' ? 8 : kind === 'number' ? 4 : undefined };
  });
  const heads = columns.map(({ name, size }) => {
    const type = size ? bytes(TYPE.integer, size) : bytes(TYPE.nvarchar, int(UNBOUNDED, 2), LATIN1_GENERAL);
    return bytes(int(0, 4), int(1, 2), type, text(name, 1));
  });
  const cells = (row: Row) => columns.map(({ name, size }) => writeCell(row[name], size));
  const body = rows.map((row) => bytes(TOKEN.row, ...cells(row)));
  return bytes(TOKEN.columns, int(columns.length, 2), ...heads, Buffer.concat(body), end);
}

function writeCell(value: Value, size: number | undefined) {
  if (value === null) return size ? bytes(0) : int(-1, 8);
  if (size) return bytes(size, int(value as number, size));
  const data = Buffer.from(String(value), 'utf16le');
  return bytes(int(data.length, 8), data.length ? bytes(int(data.length, 4), data) : [], int(0, 4));
}

function writeErrors(...errors: (Error & { number?: number })[]) {
  const tokens = errors.map(({ number = 50_000, message }) =>
    sized(TOKEN.error, bytes(int(number, 4), 1, 16, text(message.slice(0, 2000), 2), 0, 0, int(1, 4))),
  );
  return bytes(...tokens, done(DONE.error));
}
