import type { Resource } from '../../core/names.ts';
import type { Inspector, LockRow, Part } from '../../engines/session/index.ts';

/** A server's view of all its locks, where the key of a part is a stem and then the part. */
interface LockView {
  key(resource: Resource, part?: Part | ''): string;
  read(): Promise<LockRow[]>;
  kill(sighting: LockRow): Promise<void>;
}

/** Such a view has no index, so each look reads all of it. */
export function viewInspector({ key, read, kill }: LockView): Inspector {
  return {
    async look(resource) {
      const [own, stem] = [key(resource), key(resource, '')];
      return (await read()).filter((sighting) => sighting.key === own || sighting.key.startsWith(stem));
    },
    async *list() {
      yield await read();
    },
    kill,
  };
}
