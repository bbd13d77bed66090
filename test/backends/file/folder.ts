import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** A folder that goes when the test process does. */
export function tempFolder(): string {
  const dir = mkdtempSync(join(tmpdir(), 'holdfast-file-'));
  process.once('exit', () => rmSync(dir, { recursive: true, force: true }));
  return dir;
}
