/** How a lock is held. Most programs need only `'exclusive'` and `'shared'`. */
export type Mode =
  | 'null'
  | 'intent-shared'
  | 'intent-exclusive'
  | 'shared'
  | 'update'
  | 'shared-intent-exclusive'
  | 'exclusive';

/** Weakest first: no mode covers a later one. */
export const MODES: readonly Mode[] = [
  'null',
  'intent-shared',
  'intent-exclusive',
  'shared',
  'update',
  'shared-intent-exclusive',
  'exclusive',
];

const HELD_TOGETHER: Readonly<Record<Mode, readonly Mode[]>> = {
  null: MODES,
  'intent-shared': [
    'null',
    'intent-shared',
    'intent-exclusive',
    'shared',
    'update',
    'shared-intent-exclusive',
  ],
  'intent-exclusive': ['null', 'intent-shared', 'intent-exclusive'],
  shared: ['null', 'intent-shared', 'shared', 'update'],
  update: ['null', 'intent-shared', 'shared'],
  'shared-intent-exclusive': ['null', 'intent-shared'],
  exclusive: ['null'],
};

export function isMode(value: unknown): value is Mode {
  return MODES.includes(value as Mode);
}

export function conflicts(a: Mode, b: Mode): boolean {
  return !HELD_TOGETHER[a].includes(b);
}

/** Whether `strong` keeps out everything that `weak` does. */
export function covers(strong: Mode, weak: Mode): boolean {
  return HELD_TOGETHER[strong].every((other) => !conflicts(weak, other));
}

/** The weakest mode that covers both. */
export function join(a: Mode, b: Mode): Mode {
  return MODES.find((mode) => covers(mode, a) && covers(mode, b)) ?? 'exclusive';
}
