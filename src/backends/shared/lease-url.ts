import { invalid } from '../../core/errors.ts';
import { suggest } from '../../core/options.ts';
import { type Address, parseUrl, takeParams } from '../../kit/url.ts';
import { quote } from '../../util/text.ts';

/** Reads the URL of a back end that has only leases, where `engine=lease` is allowed and changes nothing. */
export function readLeaseUrl<Ours extends string>(
  url: string | undefined,
  schemes: readonly string[],
  names: readonly Ours[],
): { ours: Partial<Record<Ours, string>>; rest: Address } {
  const address = parseUrl(url);
  if (!schemes.includes(address.scheme))
    throw invalid(`expected a URL that starts with ${schemes[0]}://, not ${quote(address.scheme)}`);
  const { ours, rest } = takeParams(address, [...names, 'engine']);
  if (ours.engine !== undefined && ours.engine !== 'lease')
    throw invalid(`${schemes[0]} has only the lease engine, not ${quote(ours.engine)}`);
  return { ours, rest };
}

/** For a URL that no driver reads, so that any parameter but ours is a mistake. */
export function refuseOtherParams({ params }: Address, names: readonly string[]): void {
  const [name] = params.keys();
  if (name !== undefined) throw invalid(`unknown URL parameter ${quote(name)}; ${suggest(name, names)}`);
}

/** The address to send HTTP requests to. It is not shown in the error, since it may carry a signature. */
export function checkEndpoint(endpoint: string | undefined): string | undefined {
  if (endpoint === undefined || (/^https?:\/\/[^?#@]+$/i.test(endpoint) && URL.canParse(endpoint)))
    return endpoint?.replace(/\/$/, '');
  throw invalid('endpoint must be an http:// or https:// address with no credentials or query');
}
