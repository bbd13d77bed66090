import Database from 'libsql';

/** Runs one statement on a connection of its own. */
export function query(file: string, text: string): Record<string, unknown>[] {
  const db = new Database(file, { timeout: 10_000 });
  try {
    return db.prepare(text).all() as Record<string, unknown>[];
  } finally {
    db.close();
  }
}

export async function keysIn(file: string): Promise<string[]> {
  return query(file, 'SELECT id FROM holdfast_locks').map(({ id }) => String(id));
}
