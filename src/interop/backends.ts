import { BLOB_ACCESS } from '../backends/azblob/client.ts';
import { DYNAMO_ACCESS } from '../backends/dynamodb/client.ts';
import { FILE_ACCESS } from '../backends/file/access.ts';
import { KUBERNETES_ACCESS } from '../backends/kubernetes/api.ts';
import { MONGO_ACCESS } from '../backends/mongodb/client.ts';
import { REDIS_ACCESS } from '../backends/redis/endpoint.ts';
import type { AccessKind } from '../core/access.ts';
import type { Backend } from '../core/contracts.ts';
import { SQL_ACCESS } from '../kit/sql/backend.ts';
import type { AccessByBackend, BoundFormat, Format, Library } from './format.ts';

const ACCESS_KINDS: { readonly [Name in keyof AccessByBackend]: AccessKind<AccessByBackend[Name]> } = {
  azblob: BLOB_ACCESS,
  dynamodb: DYNAMO_ACCESS,
  file: FILE_ACCESS,
  kubernetes: KUBERNETES_ACCESS,
  mongodb: MONGO_ACCESS,
  mysql: SQL_ACCESS,
  oracle: SQL_ACCESS,
  postgres: SQL_ACCESS,
  redis: REDIS_ACCESS,
  sqlserver: SQL_ACCESS,
};

/** Whether the back end has session locks, but was set up with `engine=lease`. */
export function choseLeases({ access }: Backend): boolean {
  return (SQL_ACCESS.unwrap(access) ?? FILE_ACCESS.unwrap(access))?.engine === 'lease';
}

/** Returns the library's format for this back end and its engine, if it has one. */
export function formatFor(library: Library, backend: Backend): BoundFormat | undefined {
  return isKnown(backend.name) ? bind(library, backend.name, backend) : undefined;
}

function isKnown(name: string): name is keyof AccessByBackend {
  return Object.hasOwn(ACCESS_KINDS, name);
}

function bind<Name extends keyof AccessByBackend>(
  library: Library,
  name: Name,
  backend: Backend,
): BoundFormat | undefined {
  const access = ACCESS_KINDS[name].unwrap(backend.access);
  const formats: readonly Format<AccessByBackend[Name]>[] = [library[name] ?? []].flat();
  const format = formats.find(({ records }) => records || !choseLeases(backend));
  if (!access || !format) return undefined;
  const { key, records } = format;
  return {
    ...format,
    key: (lockName) => key(lockName, access),
    records: records && ((context, options) => records(access, context, options)),
  };
}
