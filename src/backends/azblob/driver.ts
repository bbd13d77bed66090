/** What is used of `@azure/storage-blob`. */
export interface Sdk {
  ContainerClient: {
    new (url: string, credentialOrPipeline: unknown, options?: object): Container;
  };
  BlobServiceClient: { fromConnectionString(text: string): { url: string; credential: unknown } };
  StorageSharedKeyCredential: new (account: string, key: string) => unknown;
  newPipeline(credential: unknown, options: object): { factories: object[] };
}

export interface Container {
  readonly url: string;
  getBlockBlobClient(name: string): Blob;
  listBlobsFlat(options: object): { byPage(options: object): { next(): Promise<{ value: Page }> } };
  createIfNotExists(options: object): Promise<{ succeeded: boolean }>;
  getProperties(options: object): Promise<{
    blobPublicAccess?: string;
  }>;
}

export interface Blob {
  download(offset: number, count: undefined, options: object): Promise<Stamp & Download>;
  upload(body: Uint8Array, length: number, options: object): Promise<Stamp & { versionId?: string }>;
  delete(options: object): Promise<unknown>;
}

export interface Stamp {
  etag: string;
  lastModified: Date;
  date: Date;
}

interface Download {
  contentLength: number;
  readableStreamBody: AsyncIterable<Uint8Array> & { destroy(): void };
}

export interface Page {
  date: Date;
  continuationToken?: string;
  segment: {
    blobItems: { name: string; properties: Omit<Stamp, 'date'>; metadata?: Record<string, string> }[];
  };
}

export interface AzureError extends Error {
  code?: string;
  statusCode?: number;
  response?: { headers: { get(name: string): string | undefined } };
}
