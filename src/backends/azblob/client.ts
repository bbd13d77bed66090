import { Agent as HttpAgent } from 'node:http';
import { Agent as HttpsAgent } from 'node:https';
import { accessKind } from '../../core/access.ts';
import { invalid } from '../../core/errors.ts';
import type { ConnectScope } from '../../kit/connector.ts';
import { loadDriver } from '../../kit/driver.ts';
import { type DriverError, type ErrorRule, hasCode, permanent } from '../../kit/errors.ts';
import { checkPattern } from '../../kit/settings.ts';
import type { StoreAccess } from '../../kit/store/define.ts';
import { quote } from '../../util/text.ts';
import type { AzureError, Container, Sdk } from './driver.ts';
import { optionsOf } from './private.ts';
import type { BlobTarget } from './settings.ts';

const IDENTITY = {
  name: '@azure/identity',
  minVersion: '4',
  bundled: () => import('@azure/identity' as string),
};

/** A `ContainerClient` of `@azure/storage-blob`. */
export interface ContainerClient {
  readonly url: string;
  readonly containerName: string;
  readonly credential: unknown;
  getBlockBlobClient(name: string): unknown;
}

export type BlobAccess = StoreAccess<BlobTarget, Container>;
export const BLOB_ACCESS = accessKind<BlobAccess>('azblob');

interface Policy {
  sendRequest(request: { agent?: unknown }): Promise<unknown>;
}

/**
 * The SDK does not say when it has repeated a request, so a write that worked could look like one that lost.
 * Its retries can also read a stale secondary, and pause for longer than a lease. The engine retries instead.
 */
const NO_RETRIES = { retryOptions: { maxTries: 1 } };

/** Uses the user's address, credential and options, without their retries. */
export function adopt(given: unknown): () => Container {
  const client = given as ContainerClient;
  if (typeof client?.getBlockBlobClient !== 'function')
    throw invalid(`client must be a ContainerClient, not ${quote(client)}`);
  const ContainerClient = client.constructor as Sdk['ContainerClient'];
  return () => new ContainerClient(client.url, client.credential, { ...optionsOf(client), ...NO_RETRIES });
}

export async function connect(target: BlobTarget, sdk: Sdk, scope: ConnectScope): Promise<Container> {
  const { url, credential } = await logIn(sdk, target);
  const address = new URL(url);
  address.pathname = `${address.pathname.replace(/\/$/, '')}/${target.container}`;
  // The SDK's own sockets are shared by the whole process, and cannot be closed.
  const agent = new (address.protocol === 'http:' ? HttpAgent : HttpsAgent)({ keepAlive: true });
  scope.onClose(() => agent.destroy());
  const pipeline = sdk.newPipeline(credential, NO_RETRIES);
  pipeline.factories.push({
    create: (next: Policy): Policy => ({
      sendRequest(request) {
        request.agent ??= agent;
        return next.sendRequest(request);
      },
    }),
  });
  return new sdk.ContainerClient(address.href, pipeline);
}

/** What the URL leaves out comes from the variables that the Azure CLI reads, and last from Entra ID. */
async function logIn(sdk: Sdk, login: BlobTarget): Promise<{ url: string; credential?: unknown }> {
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
  const identity = await loadDriver<{ DefaultAzureCredential: new () => unknown }>('azblob', IDENTITY);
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

/** The service's own code, such as `BlobNotFound`. */
export function errorCode(error: unknown): string | undefined {
  const { code, response } = error as AzureError;
  return response?.headers.get('x-ms-error-code') ?? code;
}

/** The SDK's error holds the whole request, with its signature. */
export function redact(error: DriverError): Error {
  const { name, message, statusCode = 0 } = error;
  return Object.assign(new Error(message.split('\n')[0]), { name, code: errorCode(error), statusCode });
}

export function errors(target: BlobTarget): ErrorRule[] {
  const container = `the Azure container ${quote(target.container)}`;
  const remedy = 'check the key or SAS token, or assign the role Storage Blob Data Contributor';
  return [
    [
      hasCode('ContainerNotFound'),
      permanent(`${container} does not exist; create it with \`holdfast init\``),
    ],
    [
      ({ name, statusCode }) =>
        statusCode === 401 || statusCode === 403 || /Credential|Authentication/.test(name),
      permanent(`access to ${container} was denied; ${remedy}`),
    ],
    [
      ({ statusCode }) => /^4(?!08|29)/.test(String(statusCode)),
      permanent(`${container} refused the request`),
    ],
  ];
}
