// How a session says who it is and what it holds, with no table. Other sessions read both in `pg_stat_activity`.
// https://www.postgresql.org/docs/current/monitoring-stats.html#MONITORING-PG-STAT-ACTIVITY-VIEW

import type { Context } from '../../core/contracts.ts';
import type { Holder } from '../../core/types.ts';
import type { SessionLabel } from '../../engines/session/index.ts';
import type { Statement } from '../../kit/sql/dialect.ts';

/** The server cuts `application_name` here, and keeps only printable ASCII. */
const MAX_APPLICATION_NAME = 63;
/** Every statement of a labelled session carries the label, so it is kept small even where more would be shown. */
const MAX_LABEL = 8000;
/** Room for what comes before and after the label, up to the end of its comment. */
const LABEL_OVERHEAD = 48;

/** The label in a row of `pg_stat_activity`. */
export const LABEL_COLUMN = "substring(query FROM '^.{0,30}/[*] holdfast ([^ ]+) ')";

/** A label in a comment. The server shows only a session's last statement, so each has it after its first word. */
export class CommentLabel implements SessionLabel {
  readonly maxLength: number;
  #text = '';

  constructor(visibleQueryBytes: number) {
    this.maxLength = Math.min(visibleQueryBytes - LABEL_OVERHEAD, MAX_LABEL);
  }

  set(text: string): void {
    this.#text = text;
  }

  /** The values, which must be only integers, move into the text, so that no statement is prepared for each label. */
  addTo(statement: Statement): Statement {
    if (this.#text === '') return statement;
    const { text, values } = statement;
    const inlined = text.replace(/\$(\d)/g, (_, n) => `'${values?.[n - 1]}'`);
    return { text: inlined.replace(/^\w*/, (word) => `${word} /* holdfast ${this.#text} */`) };
  }
}

/** Returns `holdfast OWNER`, and then `PROCESS` if that is something else and there is room. */
export function toApplicationName({ owner, process }: Pick<Context, 'owner' | 'process'>): string {
  let name = 'holdfast ';
  for (const char of owner) {
    if (name.length + encode(char).length > MAX_APPLICATION_NAME) return name;
    name += encode(char);
  }
  const full = `${name} ${encode(process)}`;
  return owner === process || full.length > MAX_APPLICATION_NAME ? name : full;
}

/** Returns `undefined` for the name of any other application. */
export function fromApplicationName(name: string): Pick<Holder, 'owner' | 'process'> | undefined {
  const [, owner, process] = /^holdfast (\S*)(?: (\S+))?$/.exec(name) ?? [];
  if (owner === undefined) return undefined;
  try {
    return { owner: decodeURIComponent(owner), ...(process && { process: decodeURIComponent(process) }) };
  } catch {
    return undefined;
  }
}

function encode(text: string): string {
  return text.replace(/[^!-$&-~]/gu, encodeURIComponent);
}
