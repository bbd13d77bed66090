import { createHash } from 'node:crypto';
import { permanentError } from '../../core/errors.ts';
import type { Stored } from '../../core/store.ts';
import { FOREIGN, type Operations } from '../../kit/store/spec.ts';
import type { Lease, LeaseApi } from './api.ts';
import type { ClusterTarget } from './cluster.ts';

/** All of an object's annotations together may have 256 KiB. */
export const MOST_RECORD_BYTES = 240 * 1024;
const LONGEST_MESSAGE = 8000;
const LABELS = { 'app.kubernetes.io/managed-by': 'holdfast' };
const OURS = `labelSelector=${encodeURIComponent('app.kubernetes.io/managed-by=holdfast')}`;
const INBOX_ADDRESS = /[\da-f]{24}(?=\.)/g;
/** The server ends a watch after this long, which also ends one whose connection has gone silent. */
const WATCH_SECONDS = 300;

interface LeaseList {
  readonly metadata: { readonly resourceVersion: string; readonly continue?: string };
  readonly items: readonly Lease[];
}

/** A Lease for each record, with the record in an annotation. Its version is its `uid` and `resourceVersion`. */
export const leases: Operations<ClusterTarget, LeaseApi> = {
  async get(api, key, { signal }) {
    const { value, now } = await api.leases('GET', `/${nameOf(key)}`, signal);
    return { stored: value && toStored(value), now };
  },

  async put(api, { key, expected, body, version, keepMs, message }, { signal }) {
    const annotations = {
      'holdfast/key': key,
      'holdfast/record': body,
      // A write that changed nothing would keep its version and its time.
      'holdfast/nonce': version,
      'holdfast/keep-ms': keepMs?.toString(),
      'holdfast/message': message?.slice(0, LONGEST_MESSAGE),
    };
    const recipients = annotations['holdfast/message']?.match(INBOX_ADDRESS) ?? [];
    const labels = { ...LABELS, ...Object.fromEntries(recipients.map((address) => [labelFor(address), ''])) };
    const metadata = { name: nameOf(key), labels, annotations, ...(expected && toConditions(expected)) };
    const { value, now } = await api.write({ metadata }, signal);
    return { applied: value !== undefined, current: value && { stored: toStored(value), now } };
  },

  async delete(api, { key, expected }, { signal }) {
    const options = { preconditions: toConditions(expected) };
    return { applied: (await api.leases('DELETE', `/${nameOf(key)}`, signal, options)).value !== undefined };
  },

  async list(api, { prefix, cursor = '', limit }, { signal }) {
    const query = `?${OURS}&limit=${limit}&continue=${encodeURIComponent(cursor)}`;
    const { value, now } = await api.leases<LeaseList>('GET', query, signal);
    const items = (value?.items ?? []).map((lease) => ({
      ...toStored(lease),
      key: lease.metadata.annotations?.['holdfast/key'] ?? '',
      keepMs: Number(lease.metadata.annotations?.['holdfast/keep-ms'] ?? Infinity),
    }));
    return {
      items: items.filter(({ key }) => key !== '' && key.startsWith(prefix)),
      now,
      cursor: value?.metadata.continue,
    };
  },

  /** @see https://kubernetes.io/docs/reference/using-api/api-concepts/#efficient-detection-of-changes */
  async subscribe(api, inbox, scope) {
    const controller = new AbortController();
    scope.onClose(() => controller.abort());
    const { value } = await api.leases<LeaseList>('GET', `?${OURS}&limit=1`, controller.signal);
    const selector = `labelSelector=${encodeURIComponent(labelFor(inbox.address))}`;
    const query = `${selector}&resourceVersion=${value?.metadata.resourceVersion}&timeoutSeconds=${WATCH_SECONDS}`;
    const stream = api.watch(query, {
      line(line, status) {
        const { type, object } = JSON.parse(line) as { type?: string; object?: Lease };
        const message = object?.metadata?.annotations?.['holdfast/message'];
        // An error is nearly always a 410: the history has been compacted. A new watch starts from the present.
        if (type === 'ERROR') scope.lost();
        else if (type !== 'DELETED' && message && status === 200) inbox.receive(message);
      },
      closed: () => scope.lost(),
    });
    scope.onClose(stream.close);
    if ((await stream.opened) === 403) throw permanentError('this account may not watch leases');
  },
};

/** An object's name cannot hold every character of a key, so a hash keeps the names apart. This is a stored format. */
function nameOf(key: string): string {
  const hint = key
    .replace(/\.[\da-f]{32}$/, '')
    .toLowerCase()
    .replace(/[^a-z\d]/g, '-');
  return `holdfast-${hint}-${createHash('sha256').update(key).digest('hex').slice(0, 32)}`;
}

/** Marks a write whose message is for this inbox, so that the server sends each watcher only its own. */
function labelFor(address: string): string {
  return `holdfast/notify-${address}`;
}

function toConditions(version: string): { uid: string; resourceVersion: string } {
  const [uid = '', resourceVersion = '1'] = version.split('/');
  return { uid, resourceVersion };
}

/** The server notes the time of each write in `managedFields`. It does not check the times in `spec`. */
function toStored({ metadata: { uid, resourceVersion, annotations, managedFields = [] } }: Lease): Stored {
  const body = annotations?.['holdfast/record'];
  const writtenAt = Math.max(...managedFields.map(({ time = '' }) => Date.parse(time) || -Infinity));
  return body === undefined || writtenAt < 0
    ? FOREIGN
    : { body, version: `${uid}/${resourceVersion}`, writtenAt };
}
