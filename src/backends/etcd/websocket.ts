/*
 * As much of RFC 6455 as a client of etcd needs. The gateway speaks HTTP/1.1, where a response ends the request,
 * so without a WebSocket each watch would take a connection. Node's own cannot be unreferenced or given a CA.
 */
import { randomBytes } from 'node:crypto';
import type { Socket } from 'node:net';

const FINAL = 0x80;
const MASKED = 0x80;
const [TEXT, CLOSE, PING, PONG] = [0x1, 0x8, 0x9, 0xa];
/** In place of a length, these say that one of 16 or 64 bits follows. */
const [LENGTH_16, LENGTH_64] = [126, 127];

export function upgradeHeaders(): Record<string, string> {
  return {
    connection: 'Upgrade',
    upgrade: 'websocket',
    'sec-websocket-version': '13',
    'sec-websocket-key': randomBytes(16).toString('base64'),
  };
}

/** The text must be under 64 KiB. */
export function sendText(socket: Socket, text: string): void {
  sendFrame(socket, TEXT, Buffer.from(text));
}

export function onText(socket: Socket, listener: (text: string) => void): void {
  let unread = Buffer.alloc(0);
  const fragments: Buffer[] = [];
  socket.on('data', (chunk: Buffer) => {
    unread = Buffer.concat([unread, chunk]);
    for (let frame = frameIn(unread); frame && !socket.destroyed; frame = frameIn(unread)) {
      const { opcode, isFinal, payload, end } = frame;
      unread = unread.subarray(end);
      if (opcode === CLOSE) socket.destroy();
      if (opcode === PING) sendFrame(socket, PONG, payload);
      if (opcode >= CLOSE) continue;
      fragments.push(payload);
      if (isFinal) listener(Buffer.concat(fragments.splice(0)).toString());
    }
  });
}

function sendFrame(socket: Socket, opcode: number, payload: Buffer): void {
  const { length } = payload;
  const size = length < LENGTH_16 ? [MASKED | length] : [MASKED | LENGTH_16, length >> 8, length & 0xff];
  const mask = randomBytes(4);
  const masked = payload.map((byte, index) => byte ^ mask.readUInt8(index % 4));
  socket.write(Buffer.concat([Buffer.of(FINAL | opcode, ...size), mask, masked]));
}

function frameIn(
  bytes: Buffer,
): { opcode: number; isFinal: boolean; payload: Buffer; end: number } | undefined {
  const [first = 0, size = 0] = bytes;
  const start = size < LENGTH_16 ? 2 : size === LENGTH_64 ? 10 : 4;
  if (bytes.length < start) return undefined;
  const end =
    start + (size < LENGTH_16 ? size : bytes.subarray(2, start).reduce((sum, byte) => sum * 256 + byte));
  if (bytes.length < end) return undefined;
  return { opcode: first & 0x0f, isFinal: first >= FINAL, payload: bytes.subarray(start, end), end };
}
