export { consume, LATER } from './consume.ts';
export { type TableOptions, tableRows } from './table.ts';
export type {
  ConsumeCounts,
  ConsumeOptions,
  ConsumeProgress,
  RowHandler,
  RowId,
  RowSource,
  RowState,
} from './types.ts';
