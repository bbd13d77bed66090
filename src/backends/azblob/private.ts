import { checkPrivateMembers } from '../../kit/driver.ts';

/** The options that a user's client was made with, such as its proxy. The SDK has no public way to read them. */
export function optionsOf(client: unknown): object {
  checkPrivateMembers('@azure/storage-blob', client, { 'pipeline.options': 'object' });
  return (client as { pipeline: { options: object } }).pipeline.options;
}
