import { FORMAT_VERSION, readRecord } from '../../core/format.ts';

/** A record of the store as one value: a line of JSON for the back end, and then the body untouched. */
export function seal(header: object, body: string): string {
  return `${JSON.stringify({ v: FORMAT_VERSION, ...header })}\n${body}`;
}

export function unseal<Header>(
  path: string,
  value: string,
  isHeader: (fields: Record<string, unknown>) => boolean,
): { header: Header; body: string } {
  const [line = ''] = value.split('\n', 1);
  const header = readRecord<Header>(path, line, (fields) => line !== value && isHeader(fields));
  return { header, body: value.slice(line.length + 1) };
}
