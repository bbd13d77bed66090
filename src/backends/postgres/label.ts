import type { Context } from '../../core/contracts.ts';
import type { Holder } from '../../core/types.ts';

/** The server cuts `application_name` here, and keeps only printable ASCII. */
const LONGEST_LABEL = 63;

/** `holdfast OWNER`, and then `PROCESS` if that is something else and there is room. */
export function toLabel({ owner, process }: Pick<Context, 'owner' | 'process'>): string {
  let label = 'holdfast ';
  for (const char of owner) {
    if (label.length + encode(char).length > LONGEST_LABEL) return label;
    label += encode(char);
  }
  const full = `${label} ${encode(process)}`;
  return owner === process || full.length > LONGEST_LABEL ? label : full;
}

/** Reads one of our labels. Any other application's name gives nothing. */
export function fromLabel(label: string): Pick<Holder, 'owner' | 'process'> | undefined {
  const [, owner, process] = /^holdfast (\S*)(?: (\S+))?$/.exec(label) ?? [];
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
