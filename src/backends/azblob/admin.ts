import { randomUUID } from 'node:crypto';
import type { Finding, SchemaOptions } from '../../core/contracts.ts';
import type { Connection } from '../../kit/lazy-client.ts';
import type { StoreAdmin } from '../../kit/store/spec.ts';
import { messageOf } from '../../util/errors.ts';
import type { Container } from './driver.ts';
import type { BlobTarget } from './settings.ts';

export const admin: StoreAdmin<BlobTarget, Container> = {
  schema: ({ container }, options) => commands(container, options),

  async init(connection, { container: name }, { tags: metadata, grantTo }) {
    const { succeeded } = await connection.use((container, { signal: abortSignal }) =>
      container.createIfNotExists({ metadata, abortSignal }),
    );
    return [
      succeeded ? `created the container ${name}` : `the container ${name} exists`,
      ...(grantTo ? ['roles are left as they are: assign the one that `holdfast schema` prints'] : []),
    ];
  },

  diagnose: async (connection, { folder }) => [
    await checkVersioning(connection, folder),
    await checkContainer(connection),
  ],
};

/** For the Azure CLI, which finds the account in AZURE_STORAGE_ACCOUNT. */
function commands(
  container: string,
  { drop, grantTo, tags = {} }: SchemaOptions & { drop: boolean },
): string {
  const word = (text: string): string => `'${text.replaceAll("'", "'\\''")}'`;
  const pairs = Object.entries(tags).map(([name, value]) => word(`${name}=${value}`));
  const metadata = pairs.length > 0 && !drop ? ` --metadata ${pairs.join(' ')}` : '';
  const verb = drop ? 'delete' : 'create';
  const lines = [`az storage container ${verb} --name ${word(container)}${metadata}`];
  if (grantTo) {
    const account = '"$(az storage account show --name "$AZURE_STORAGE_ACCOUNT" --query id --output tsv)"';
    const scope = account + word(`/blobServices/default/containers/${container}`);
    const role = "--role 'Storage Blob Data Contributor'";
    lines.push(`az role assignment ${verb} --assignee ${word(grantTo)} ${role} --scope ${scope}`);
  }
  return `${(drop ? lines.reverse() : lines).join('\n')}\n`;
}

/** The answer to a write shows it, where reading the account's settings would need a further role. */
async function checkVersioning(connection: Connection<Container>, folder: string): Promise<Finding> {
  const check = 'versioning';
  const { versionId } = await connection.use(async (container, { signal: abortSignal }) => {
    const blob = container.getBlockBlobClient(`${folder}doctor.${randomUUID()}`);
    const stamp = await blob.upload(new Uint8Array(), 0, { abortSignal });
    await blob.delete({ abortSignal });
    return stamp;
  });
  if (!versionId) return { check, level: 'ok', message: 'old versions of blobs are not kept' };
  return {
    check,
    level: 'warning',
    message: 'the account keeps a version of a blob for each acquisition and renewal',
    remedy: 'use an account without versioning, or add a lifecycle rule that deletes old versions',
  };
}

async function checkContainer(connection: Connection<Container>): Promise<Finding> {
  const check = 'public access';
  try {
    const properties = await connection.use((container, { signal: abortSignal }) =>
      container.getProperties({ abortSignal }),
    );
    if (!properties.blobPublicAccess) return { check, level: 'ok', message: 'the container is private' };
    const message = 'anyone can read the names, owners and values in this container';
    return { check, level: 'warning', message, remedy: 'turn off anonymous access to it' };
  } catch (error) {
    return { check, level: 'warning', message: `not checked: ${messageOf(error)}` };
  }
}
