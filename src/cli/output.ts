import { ignore } from '../util/errors.ts';
import { printable } from '../util/text.ts';
import { Exit, STATUS } from './exit.ts';

const COLORS = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33 } as const;
export type Color = keyof typeof COLORS;

/** Thrown when nobody reads stdout any more. Like `head`'s other victims, we then stop without a word. */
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

/** JSON on one line. What JSON would leave raw and a terminal would obey is escaped too. */
export function toJson(value: unknown): string {
  return printable(JSON.stringify(value));
}

/** Writes to stderr. Whether anyone reads it makes no difference to us. */
export function writeError(text: string): Promise<void> {
  return new Promise((resolve) => quiet(process.stderr).write(text, () => resolve()));
}

/** One line for the person at the terminal. */
export function say(message: string): Promise<void> {
  return writeError(`holdfast: ${safe(message)}\n`);
}

/** Fit to print, even if it quotes a URL that was typed in the wrong place. */
export function safe(message: string): string {
  return printable(message)
    .replace(/(:\/\/[^\s:/"]*:)[^"]*(?=@|…")/g, '$1***')
    .replace(/\b(password|pwd|accountkey|sig)=(\{[^"]*\}|[^&;"]+)/gi, '$1=***');
}

export function canRedraw(stream: NodeJS.WriteStream): boolean {
  return stream.isTTY === true && process.env.TERM !== 'dumb';
}

/** Colours text that is bound for stdout. */
export function paint(color: Color, text: string): string {
  return canRedraw(process.stdout) && !process.env.NO_COLOR ? `\x1b[${COLORS[color]}m${text}\x1b[0m` : text;
}

export function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

/** A failed write is reported to its callback, and would be thrown as well if nobody listened. */
function quiet(stream: NodeJS.WriteStream): NodeJS.WriteStream {
  return stream.listeners('error').includes(ignore) ? stream : stream.on('error', ignore);
}
