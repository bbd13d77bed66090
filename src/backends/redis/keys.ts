/** Every key and channel starts with this, after the user's `keyPrefix` for a key. */
export const KEY_PREFIX = 'holdfast:';
const BEFORE_HASH_TAG = `${KEY_PREFIX}{`;
export const TOKEN_KEY = `${KEY_PREFIX}token`;
/** Never holds a value. Commands are tried on it. */
export const PROBE_KEY = `${KEY_PREFIX}probe`;
/** Followed by the address of one `Locks`. */
export const CHANNEL_PREFIX = KEY_PREFIX;

/**
 * The part of a key that picks its slot on a Cluster. Its 256 values spread locks over the nodes, and still leave
 * enough in each slot for their renewals to share a script call.
 * @see https://redis.io/docs/latest/operate/oss_and_stack/reference/cluster-spec/#hash-tags
 */
export function hashTag(resourceKey: string): string {
  return resourceKey.slice(-2);
}

/** The Redis key under which a resource is kept. */
export function redisKey(resourceKey: string): string {
  return `${BEFORE_HASH_TAG}${hashTag(resourceKey)}}:${resourceKey}`;
}

export function resourceKeyOf(redisKey: string): string {
  return redisKey.slice(redisKey.lastIndexOf(':') + 1);
}

/** The `SCAN` pattern for the resources whose keys start with `resourcePrefix`. */
export function keyPattern(keyPrefix: string, resourcePrefix: string): string {
  return `${escapeGlob(keyPrefix)}${KEY_PREFIX}{??}:${escapeGlob(resourcePrefix)}*`;
}

function escapeGlob(text: string): string {
  return text.replace(/[\\*?[\]]/g, '\\$&');
}
