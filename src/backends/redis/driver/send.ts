import { messageOf } from '../../../util/errors.ts';
import type { Client, Send } from './client.ts';

/** Sends one command, given as its name and arguments, and resolves with the server's reply. */
export type SendCommand = (args: string[]) => Promise<unknown>;

/** Upstash appends the command, whose names and notes must not be mistaken for the server's error. */
const UPSTASH_SUFFIX = /, command was: .*/s;
/** valkey-glide replaces the server's error code with a name of its own. */
const GLIDE_PREFIX = /^An error was signalled by the server:? +(?:- )?(\w+?)(?:Error)?: /;
const GLIDE_CODES: Readonly<Record<string, string>> = { Response: 'ERR', PermissionDenied: 'NOPERM' };

/** Makes a client out of a function, for clients that holdfast does not know. It cannot subscribe. */
export function clientOfSend(sendCommand: SendCommand, prefix: string): Client {
  const send: Send = async (command) => {
    try {
      return await sendCommand([...command]);
    } catch (error) {
      throw withServerText(error);
    }
  };
  return {
    prefix,
    isClosed: () => false,
    keyArgument: (key) => prefix + key,
    send,
    pipeline: (commands) => Promise.all(commands.map(send)),
    primaries: async () => [send],
  };
}

/** Returns the error with the text that the server sent, by which errors are classified. */
function withServerText(error: unknown): unknown {
  const message = messageOf(error);
  const text = message
    .replace(UPSTASH_SUFFIX, '')
    .replace(GLIDE_PREFIX, (_, name: string) => `${GLIDE_CODES[name] ?? name.toUpperCase()} `);
  return text === message ? error : new Error(text);
}
