import { freePort, HOST } from './ports.ts';
import { tempFolder } from './process.ts';
import { program } from './programs.ts';
import { Server } from './server.ts';

// The stock moto_server is threaded, and lets two conditional writes both win.
const SINGLE_THREADED = `
import logging, sys
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import run_simple
logging.getLogger("werkzeug").setLevel(logging.ERROR)
run_simple(sys.argv[1], int(sys.argv[2]), DomainDispatcherApplication(create_backend_app), threaded=False)
`;

/**
 * moto, an emulator of DynamoDB, which forgets everything when it stops. The URL names the table `holdfast`,
 * which is yet to be made. Puts dummy keys in the environment, so that no SDK here or in a child seeks real ones.
 */
export async function startMoto() {
  const port = await freePort();
  const endpoint = `http://${HOST}:${port}`;
  const region = 'us-east-1';
  const credentials = { accessKeyId: 'testing', secretAccessKey: 'testing' };
  const env = {
    AWS_ACCESS_KEY_ID: credentials.accessKeyId,
    AWS_SECRET_ACCESS_KEY: credentials.secretAccessKey,
    AWS_REGION: region,
    AWS_EC2_METADATA_DISABLED: 'true',
  };
  delete process.env.AWS_PROFILE;
  delete process.env.AWS_SESSION_TOKEN;
  Object.assign(process.env, env);

  const headers = {
    authorization: `AWS4-HMAC-SHA256 Credential=testing/20200101/${region}/dynamodb/aws4_request`,
    'content-type': 'application/x-amz-json-1.0',
    'x-amz-target': 'DynamoDB_20120810.ListTables',
  };
  const server = new Server({
    url: `dynamodb://holdfast?region=${region}&endpoint=${endpoint}`,
    port,
    folder: tempFolder('moto'),
    command: [await program('moto'), '-c', SINGLE_THREADED, HOST, `${port}`],
    env,
    ready: async () =>
      (await (await fetch(endpoint, { method: 'POST', headers, body: '{}' })).json()).TableNames,
  });
  return Object.assign(await server.start(), { endpoint, clientConfig: { endpoint, region, credentials } });
}
