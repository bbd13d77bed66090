import { transientError } from '../../../src/core/errors.ts';
import type { ConnectScope } from '../../../src/kit/connector.ts';
import { classifier, permanent } from '../../../src/kit/errors.ts';
import { VirtualTime } from '../../support/virtual-time.ts';

export interface FakeClient {
  id: number;
  openedAt: number;
  isClosed: boolean;
  scope: ConnectScope;
}

export const DOWN = transientError('down');

/** A `Connector` on virtual time that records its clients. Errors that say "denied" are permanent. */
export class FakeServer {
  readonly time = new VirtualTime();
  readonly clients: FakeClient[] = [];
  readonly classify = classifier({ server: 'Fake', rules: [[/denied/, permanent()]] });
  /** Replace it to make connecting fail or hang. */
  accept: (client: FakeClient) => unknown = () => {};

  get openIds(): number[] {
    return this.clients.filter(({ isClosed }) => !isClosed).map(({ id }) => id);
  }

  readonly connect = async (scope: ConnectScope): Promise<FakeClient> => {
    const client = { id: this.clients.length, openedAt: this.time.now(), isClosed: false, scope };
    this.clients.push(client);
    scope.onClose(() => {
      client.isClosed = true;
    });
    await this.accept(client);
    return client;
  };
}

export const clientId = async ({ id }: FakeClient) => id;
export const hang = () => new Promise<never>(() => {});
