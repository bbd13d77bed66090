/** Milliseconds on the system's monotonic clock, which every process shares. */
export const now = (): number => Number(process.hrtime.bigint()) / 1e6;

/** One acquisition. It is stamped after the grant and before the release, so it lies within the real hold. */
export interface Span {
  askedAt: number;
  grantedAt: number;
  releasedAt: number;
}

/** Puts the holds of one name in order, and throws if any two overlapped. */
export function checkExclusion(who: string, spans: Span[]): Span[] {
  const sorted = spans.toSorted((a, b) => a.grantedAt - b.grantedAt);
  for (let index = 1; index < sorted.length; index++) {
    const overlapMs = sorted[index - 1].releasedAt - sorted[index].grantedAt;
    if (overlapMs > 0) throw new Error(`Two holds of ${who} overlapped by ${overlapMs.toFixed(3)} ms`);
  }
  return sorted;
}
