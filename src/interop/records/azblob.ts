import { type BlobAccess, errorCode } from '../../backends/azblob/client.ts';
import type { Blob } from '../../backends/azblob/driver.ts';
import type { Context } from '../../core/contracts.ts';
import { invalid } from '../../core/errors.ts';
import { LazyClient } from '../../kit/lazy-client.ts';
import { quote } from '../../util/text.ts';
import { wallMs } from '../../util/unfaked.ts';
import type { ForeignLease, Records } from '../format.ts';

interface LeasedBlob extends Blob {
  getProperties(options: object): Promise<{ metadata?: Record<string, string> }>;
  getBlobLeaseClient(id: string): {
    acquireLease(seconds: number, options: object): Promise<unknown>;
    renewLease(options: object): Promise<unknown>;
    releaseLease(options: object): Promise<unknown>;
  };
}

type Step = (blob: LeasedBlob, lease: ForeignLease, options: object) => Promise<unknown>;

/** Marks a blob that exists only to be leased, and so is deleted on release. */
const MARK = '__DistributedLock';
/** The service's limits. */
const SHORTEST_LEASE_SECONDS = 15;
const LONGEST_LEASE_MS = 60_000;
/** The service's codes for a lease that is somebody else's, or nobody's. */
const NOT_OURS = /^(Lease|BlobNotFound$)/;

const acquire: Step = (blob, { id, leaseMs }, options) =>
  blob
    .getBlobLeaseClient(id)
    .acquireLease(Math.max(Math.ceil(leaseMs / 1000), SHORTEST_LEASE_SECONDS), options);

const take: Step = (blob, lease, options) =>
  acquire(blob, lease, options).catch(async (error: unknown) => {
    if (errorCode(error) !== 'BlobNotFound') throw error;
    const marked = {
      ...options,
      metadata: { [MARK]: new Date(wallMs()).toISOString() },
      conditions: { ifNoneMatch: '*' },
    };
    await blob.upload(new Uint8Array(), 0, marked).catch((failure: unknown) => {
      if (errorCode(failure) !== 'BlobAlreadyExists') throw failure;
    });
    return acquire(blob, lease, options);
  });

const renew: Step = async (blob, lease, options) => {
  await blob.getBlobLeaseClient(lease.id).renewLease(options);
  // Only acquiring sets the length.
  if (lease.isResized) await acquire(blob, lease, options);
};

const drop: Step = async (blob, { id }, options) => {
  const { metadata = {} } = await blob.getProperties(options);
  const isMarked = Object.keys(metadata).some((name) => name.toLowerCase() === MARK.toLowerCase());
  return isMarked
    ? blob.delete({ ...options, conditions: { leaseId: id } })
    : blob.getBlobLeaseClient(id).releaseLease(options);
};

/** The service's own lease on the blob of the lock's name. */
export function blobLeases({ connector, target }: BlobAccess, { clock }: Context): Records {
  if (!target.isDefaultFolder)
    throw invalid('distributed-lock has no folder in the container: put it in the name');
  const connection = new LazyClient(connector, clock);
  const run = (step: Step) => (lease: ForeignLease) =>
    connection.use((container, { signal: abortSignal }) => {
      const blob = container.getBlockBlobClient(checkBlobName(lease.key)) as LeasedBlob;
      return step(blob, lease, { abortSignal }).then(() => true, unlessNotOurs);
    });
  return {
    pollMs: 250,
    longestLeaseMs: LONGEST_LEASE_MS,
    ready: () =>
      connection.use((container, { signal: abortSignal }) =>
        (container.getBlockBlobClient(MARK) as LeasedBlob)
          .getProperties({ abortSignal })
          .catch(unlessNotOurs),
      ),
    take: run(take),
    renew: run(renew),
    drop: run(drop),
    close: () => connection.close(),
  };
}

function unlessNotOurs(error: unknown): false {
  if (NOT_OURS.test(errorCode(error) ?? '')) return false;
  throw error;
}

/** The name becomes the path of a URL, where these would lead to another blob or out of the container. */
function checkBlobName(name: string): string {
  if (!/(^|[/\\])\.\.?([/\\]|$)/.test(name)) return name;
  throw invalid(`a blob's name cannot have "." or ".." between slashes: ${quote(name)}`);
}
