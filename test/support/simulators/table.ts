type Cell = string | bigint | null;
type Record = { [column: string]: Cell };

/** Stands for either server's errors. */
export class TableError extends Error {
  readonly kind: 'missing' | 'exists' | 'duplicate';

  constructor(kind: TableError['kind']) {
    super(kind);
    this.kind = kind;
  }
}

/**
 * One table, keyed by `id`, and the plain SQL that both servers share. A value is a sum of columns, numbers,
 * parameters, `NOW` and `NOW_MICROS`, and a condition is a list of comparisons.
 */
export class Table {
  #records: Map<Cell, Record> | undefined;

  get ids() {
    return [...(this.#records?.keys() ?? [])].map(String);
  }

  create() {
    if (this.#records) throw new TableError('exists');
    this.#records = new Map();
  }

  /** With `orNulls`, it is the right side of a left join. */
  select(columns: string, where: string, params: Record, { limit = Infinity, orNulls = false } = {}) {
    const found = this.#find(where, params).sort((a, b) => (String(a.id) < String(b.id) ? -1 : 1));
    const records = found.length === 0 && orNulls ? [{}] : found.slice(0, limit);
    return records.map((record) => project(columns, { ...params, ...record }));
  }

  insert(columns: string, values: string, params: Record) {
    const cells = values.split(', ').map((value) => evaluate(value, params));
    const record = Object.fromEntries(columns.split(', ').map((column, i) => [column, cells[i]]));
    if (this.#all.has(record.id)) throw new TableError('duplicate');
    this.#all.set(record.id, record);
    return [record];
  }

  update(assignments: string, where: string, params: Record) {
    return this.#find(where, params).map((record) => {
      const scope = { ...params, ...record };
      for (const assignment of assignments.split(/, (?=\w+ = )/)) {
        const [column, value] = assignment.split(' = ');
        record[column] = evaluate(value, scope);
      }
      return record;
    });
  }

  delete(where: string, params: Record, limit = Infinity) {
    const records = this.#find(where, params).slice(0, limit);
    for (const { id } of records) this.#all.delete(id);
    return records;
  }

  get #all() {
    if (!this.#records) throw new TableError('missing');
    return this.#records;
  }

  #find(where: string, params: Record) {
    const comparisons = where.split(' AND ').map((comparison) => comparison.split(/ ([=<>]|IN) /));
    return [...this.#all.values()].filter((record) =>
      comparisons.every(([left, sign, right]) => {
        // SQL Server ignores trailing spaces.
        if (sign === 'IN')
          return right
            .slice(1, -1)
            .split(', ')
            .some((item) => String(params[item]).trimEnd() === record[left]);
        const [a, b] = [record[left] ?? null, evaluate(right, params)];
        return a !== null && b !== null && (sign === '=' ? a === b : sign === '<' ? a < b : a > b);
      }),
    );
  }
}

export function project(columns: string, scope: Record): Record {
  const named = columns.split(', ').map((column) => column.split(' AS '));
  return Object.fromEntries(named.map(([value, name = value]) => [name, evaluate(value, scope)]));
}

/** A statement's parameters and its clock. */
export function scopeOf(params: { [name: string]: unknown }): Record {
  const NOW = BigInt(Date.now());
  const cells = Object.entries(params).map(([name, v]) => [name, typeof v === 'number' ? BigInt(v) : v]);
  return { ...Object.fromEntries(cells), NOW, NOW_MICROS: NOW * 1000n };
}

function evaluate(value: string, scope: Record): Cell {
  const terms = value.split(' + ').map((term): Cell => {
    const [, a, b] = /^GREATEST\((\w+), (\w+)\)$/.exec(term) ?? [];
    if (a) return (scope[a] ?? 0n) > (scope[b] ?? 0n) ? scope[a] : scope[b];
    if (/^\d+$/.test(term)) return BigInt(term);
    if (/^'.*'$/.test(term)) return term.slice(1, -1);
    if (!(term in scope) && !/^(id|version|body|written_at)$/.test(term))
      throw new Error(`${term} is unknown`);
    return scope[term] ?? null;
  });
  return terms.reduce((a, b) => (a === null || b === null ? null : BigInt(a) + BigInt(b)));
}
