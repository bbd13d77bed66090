import { Agent as HttpAgent } from 'node:http';
import { Agent as HttpsAgent } from 'node:https';
import { loadDriver } from '../../core/driver.ts';
import { invalid, type LockError, outage, refusal } from '../../core/errors.ts';
import { quote } from '../../core/text.ts';
import { checkEndpoint, checkPattern, readLeaseUrl, refuseOtherParams } from '../shared/lease-url.ts';
import { isBadCertificate, type Service } from '../shared/remote.ts';
import type { AzureError, Container, Sdk } from './driver.ts';

/** A `ContainerClient` of `@azure/storage-blob`. */
export interface ContainerClient {
  readonly url: string;
  readonly containerName: string;
  readonly credential: unknown;
  getBlockBlobClient(name: string): unknown;
}

/** A container, and the way to it. */
export interface Place extends Service<Container> {
  readonly container: string;
}

export interface BlobAccess {
  readonly place: Place;
  /** Empty unless the user named one. */
  readonly folder: string;
}

interface Login {
  account?: string | undefined;
  key?: string | undefined;
  sas?: string | undefined;
  endpoint?: string | undefined;
}

interface Policy {
  sendRequest(request: { agent?: unknown }): Promise<unknown>;
}

const PARAMS = ['account', 'endpoint', 'sas'] as const;
/**
 * The SDK does not say when it has repeated a request, so a write that worked could look like one that lost.
 * Its retries can also read a stale secondary, and pause for longer than a lease. The engine retries instead.
 */
const NO_RETRIES = { retryOptions: { maxTries: 1 } };

/** Finds the container that the options name. `path` is what follows it in the URL. */
export function locateContainer({ url, client }: { url?: string; client?: ContainerClient }): {
  place: Place;
  path: string;
} {
  if (client !== undefined) {
    if (url !== undefined) throw invalid('give azblob a url or a client, not both');
    if (typeof client?.getBlockBlobClient !== 'function')
      throw invalid(`client must be a ContainerClient, not ${quote(client)}`);
    return { place: placeAt(client.containerName, async () => ({ client: copy(client) })), path: '' };
  }
  const { ours, rest } = readLeaseUrl(url, ['azblob'], PARAMS);
  refuseOtherParams(rest, PARAMS);
  const { user, password, hosts, path } = rest;
  if (hosts.length > 1 || hosts[0]?.port !== undefined)
    throw invalid(
      'the URL must be azblob://CONTAINER; an emulator goes in ?endpoint=http://HOST:PORT/ACCOUNT',
    );
  const name = checkPattern(
    hosts[0]?.host,
    'the container',
    /^(?=.{3,63}$)[a-z\d]+(-[a-z\d]+)*$/,
    '3 to 63 of a-z 0-9 and single hyphens',
  );
  const { account = user, sas, endpoint } = ours;
  const login = { account, key: password, sas, endpoint: checkEndpoint(endpoint) };
  return { place: placeAt(name, () => create(name, login)), path: path.slice(1) };
}

/** The service's own code, such as `BlobNotFound`. */
export function errorCode(error: unknown): string | undefined {
  const { code, response } = error as AzureError;
  return response?.headers.get('x-ms-error-code') ?? code;
}

function placeAt(container: string, open: Place['open']): Place {
  return { container, open, explain: (error) => explain(error as AzureError, container) };
}

/** The user's address, credential and options, without their retries. */
function copy(client: ContainerClient & { pipeline?: { options?: object } }): Container {
  const ContainerClient = client.constructor as Sdk['ContainerClient'];
  return new ContainerClient(client.url, client.credential, { ...client.pipeline?.options, ...NO_RETRIES });
}

async function create(container: string, login: Login): ReturnType<Place['open']> {
  const sdk = await loadDriver<Sdk>('azblob', '@azure/storage-blob');
  const { url, credential } = await logIn(sdk, login);
  const address = new URL(url);
  address.pathname = `${address.pathname.replace(/\/$/, '')}/${container}`;
  // The SDK's own sockets are shared by the whole process, and cannot be closed.
  const agent = new (address.protocol === 'http:' ? HttpAgent : HttpsAgent)({ keepAlive: true });
  const pipeline = sdk.newPipeline(credential, NO_RETRIES);
  pipeline.factories.push({
    create: (next: Policy): Policy => ({
      sendRequest(request) {
        request.agent ??= agent;
        return next.sendRequest(request);
      },
    }),
  });
  return { client: new sdk.ContainerClient(address.href, pipeline), close: () => agent.destroy() };
}

/** What the URL leaves out comes from the variables that the Azure CLI reads, and last from Entra ID. */
async function logIn(sdk: Sdk, login: Login): Promise<{ url: string; credential?: unknown }> {
  const { env } = process;
  const hasSecret = Boolean(login.key ?? login.sas);
  if (!login.account && !hasSecret && env.AZURE_STORAGE_CONNECTION_STRING) {
    const { url, credential } = readConnectionString(sdk, env.AZURE_STORAGE_CONNECTION_STRING);
    return { url: login.endpoint ? login.endpoint + new URL(url).search : url, credential };
  }
  const { key, sas } = hasSecret ? login : { key: env.AZURE_STORAGE_KEY, sas: env.AZURE_STORAGE_SAS_TOKEN };
  const account = (): string => checkAccount(login.account ?? env.AZURE_STORAGE_ACCOUNT);
  const url = login.endpoint ?? `https://${account()}.blob.core.windows.net`;
  if (key) return { url, credential: new sdk.StorageSharedKeyCredential(account(), key) };
  if (sas) return { url: `${url}?${sas.replace(/^\?/, '')}` };
  if (!/^https:/i.test(url)) throw invalid('an http:// endpoint needs an account key or a SAS token');
  const identity = await loadDriver<{ DefaultAzureCredential: new () => unknown }>(
    'azblob',
    '@azure/identity',
  );
  return { url, credential: new identity.DefaultAzureCredential() };
}

function checkAccount(account: string | undefined): string {
  if (account) return checkPattern(account, 'the account', /^[a-z\d]{3,24}$/, '3 to 24 of a-z 0-9');
  throw invalid(
    'no storage account is named: add ?account= to the URL, or set AZURE_STORAGE_CONNECTION_STRING',
  );
}

function readConnectionString(sdk: Sdk, text: string): { url: string; credential: unknown } {
  try {
    return sdk.BlobServiceClient.fromConnectionString(text.trim());
  } catch {
    // The SDK's error may quote the key.
    throw invalid('AZURE_STORAGE_CONNECTION_STRING is not a valid connection string');
  }
}

function explain(error: AzureError, name: string): LockError {
  const { statusCode = 0 } = error;
  const code = errorCode(error);
  const container = `the Azure container ${quote(name)}`;
  // The SDK's error holds the whole request, with its signature.
  const cause = Object.assign(new Error(error.message.split('\n')[0]), {
    name: error.name,
    code,
    statusCode,
  });
  if (code === 'ContainerNotFound')
    return refusal(`${container} does not exist; create it with \`holdfast init\``, cause);
  if (statusCode === 401 || statusCode === 403 || /Credential|Authentication/.test(error.name)) {
    const remedy = 'check the key or SAS token, or assign the role Storage Blob Data Contributor';
    return refusal(`access to ${container} was denied; ${remedy}`, cause);
  }
  if (isBadCertificate(code))
    return refusal("the endpoint's certificate is not trusted; name its CA in NODE_EXTRA_CA_CERTS", cause);
  const isRefused = statusCode >= 400 && statusCode < 500 && statusCode !== 408 && statusCode !== 429;
  return isRefused
    ? refusal(`${container} refused the request`, cause)
    : outage('Azure is not available', cause);
}
