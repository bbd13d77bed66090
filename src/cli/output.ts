import { ignore } from '../util/errors.ts';
import { printable } from '../util/text.ts';
import { Exit, STATUS } from './exit.ts';

const COLORS = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33 } as const;
export type Color = keyof typeof COLORS;

/** Thrown when stdout's reader has gone, as in `holdfast list | head`. The command then exits quietly. */
export class ClosedPipe extends Exit {
  constructor() {
    super(STATUS.ok);
  }
}

/** Writes to stdout, and resolves only once the reader has room, so that output never piles up in memory. */
export function write(text: string): Promise<void> {
  return new Promise((resolve, reject) => {
    quiet(process.stdout).write(text, (error?: NodeJS.ErrnoException | null) => {
      if (!error) resolve();
      else if (error.code === 'EPIPE' || error.code === 'ECONNRESET') reject(new ClosedPipe());
      else reject(new Exit(STATUS.output, `cannot write the output: ${error.message}`));
    });
  });
}

export function print(lines: readonly string[]): Promise<void> {
  return write(lines.map((line) => `${line}\n`).join(''));
}

/** JSON on one line. It also escapes the control characters that `JSON.stringify` leaves as they are. */
export function toJson(value: unknown): string {
  return printable(JSON.stringify(value));
}

/** Writes to stderr, and ignores a failure. */
export function writeError(text: string): Promise<void> {
  return new Promise((resolve) => quiet(process.stderr).write(text, () => resolve()));
}

/** Writes a one-line message to stderr. */
export function say(message: string): Promise<void> {
  return writeError(`holdfast: ${safe(message)}\n`);
}

/** Escapes control characters, and masks the password of a URL that was typed in the wrong place. */
export function safe(message: string): string {
  return printable(message)
    .replace(/(:\/\/[^\s:/"]*:)[^"]*(?=@|…")/g, '$1***')
    .replace(/\b(password|pwd|accountkey|sig)=(\{[^"]*\}|[^&;"]+)/gi, '$1=***');
}

export function canRedraw(stream: NodeJS.WriteStream): boolean {
  return stream.isTTY === true && process.env.TERM !== 'dumb';
}

/** Colours text if stdout is a terminal. */
export function paint(color: Color, text: string): string {
  return canRedraw(process.stdout) && !process.env.NO_COLOR ? `\x1b[${COLORS[color]}m${text}\x1b[0m` : text;
}

export function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

/** A failed write goes to its callback. Without an `error` listener it would also crash the process. */
function quiet(stream: NodeJS.WriteStream): NodeJS.WriteStream {
  return stream.listeners('error').includes(ignore) ? stream : stream.on('error', ignore);
}
