import { readdir } from 'node:fs/promises';

/** All that is under a folder which is in use. A subfolder can vanish between being listed and being read. */
export async function listing(dir: string): Promise<string[]> {
  try {
    return await readdir(dir, { recursive: true });
  } catch (error) {
    if (error.code !== 'ENOENT' || error.path === dir) throw error;
    return listing(dir);
  }
}
