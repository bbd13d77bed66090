export function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2;
}

/** Three significant digits. */
export function figure(value: number): string {
  return value.toLocaleString('en-US', { maximumSignificantDigits: 3 });
}

export function count(value: number): string {
  return value.toLocaleString('en-US');
}

/** The median of the rounds, and half their range as a share of it. */
export function withSpread(values: number[]): string {
  const middle = median(values);
  if (values.length === 1) return figure(middle);
  const spread = (Math.max(...values) - Math.min(...values)) / 2 / middle;
  return `${figure(middle)} ±${Math.round(spread * 100)}%`;
}
