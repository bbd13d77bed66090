import type { Resource } from '../../core/names.ts';
import type { Inspector, KeyPart, LockRow } from '../../engines/session/index.ts';

/** A server's view of all its locks, where the keys of a resource's gate and slots are one prefix followed by the part. */
interface LockView {
  key(resource: Resource, part?: KeyPart | ''): string;
  read(): Promise<LockRow[]>;
  kill(row: LockRow): Promise<void>;
}

/** Such a view has no index, so each call reads all of it. */
export function viewInspector({ key, read, kill }: LockView): Inspector {
  return {
    async inspect(resource) {
      const [own, stem] = [key(resource), key(resource, '')];
      return (await read()).filter((row) => row.key === own || row.key.startsWith(stem));
    },
    async *list() {
      yield await read();
    },
    kill,
  };
}
