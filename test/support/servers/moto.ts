import { freePort, HOST } from './ports.ts';
import { tempFolder } from './process.ts';
import { program } from './programs.ts';
import { Server } from './server.ts';

// The stock moto_server runs requests side by side, and lets two conditional writes both win. Here one thread
// runs them all. Others only read and write the sockets, so that a silent connection holds up nobody else.
export const SINGLE_THREADED = `
import sys
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from moto.server import create_backend_app

moto = create_backend_app(sys.argv[3]).test_client(use_cookies=False)
worker = ThreadPoolExecutor(1)

class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    wbufsize = -1

    def log_message(self, *_): pass

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        request = dict(method=self.command, data=body, headers=dict(self.headers))
        answer = worker.submit(moto.open, self.path, **request).result()
        self.send_response(answer.status_code)
        for name, value in answer.headers:
            if name.lower() not in ("content-length", "date", "server", "x-amz-crc32"): self.send_header(name, value)
        self.send_header("content-length", len(answer.data))
        self.end_headers()
        self.wfile.write(answer.data)

    do_GET = do_HEAD = do_PUT = do_DELETE = do_POST

ThreadingHTTPServer.request_queue_size = 256
ThreadingHTTPServer((sys.argv[1], int(sys.argv[2])), Handler).serve_forever()
`;

export const region = 'us-east-1';
export const credentials = { accessKeyId: 'testing', secretAccessKey: 'testing-secret' };

/** Puts dummy keys in the environment, so that no SDK here or in a child seeks real ones. Returns the variables. */
export function useDummyKeys() {
  const env = {
    AWS_ACCESS_KEY_ID: credentials.accessKeyId,
    AWS_SECRET_ACCESS_KEY: credentials.secretAccessKey,
    AWS_REGION: region,
    AWS_EC2_METADATA_DISABLED: 'true',
  };
  delete process.env.AWS_PROFILE;
  delete process.env.AWS_SESSION_TOKEN;
  Object.assign(process.env, env);
  return env;
}

/** moto as DynamoDB. It forgets everything when it stops. The URL names the table `holdfast`, which is yet to be made. */
export async function startMoto() {
  const port = await freePort();
  const endpoint = `http://${HOST}:${port}`;
  const env = useDummyKeys();
  const headers = {
    authorization: `AWS4-HMAC-SHA256 Credential=testing/20200101/${region}/dynamodb/aws4_request`,
    'content-type': 'application/x-amz-json-1.0',
    'x-amz-target': 'DynamoDB_20120810.ListTables',
  };
  const server = new Server({
    url: `dynamodb://holdfast?region=${region}&endpoint=${endpoint}`,
    port,
    folder: tempFolder('moto'),
    command: [await program('moto'), '-c', SINGLE_THREADED, HOST, `${port}`, 'dynamodb'],
    env,
    ready: async () =>
      (await (await fetch(endpoint, { method: 'POST', headers, body: '{}' })).json()).TableNames,
  });
  return Object.assign(await server.start(), { endpoint, clientConfig: { endpoint, region, credentials } });
}
