import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { exec, tempFolder } from './process.ts';
import { program } from './programs.ts';

/** A private authority and a certificate from it for localhost and 127.0.0.1, good for servers and clients. */
export interface Certificates {
  ca: string;
  cert: string;
  key: string;
  caFile: string;
  certFile: string;
  keyFile: string;
}

let shared: Promise<Certificates> | undefined;

/** The certificates of every TLS server that this process starts. */
export function certificates(): Promise<Certificates> {
  shared ??= makeCertificates();
  return shared;
}

/** Certificates from a new authority, which no server uses. */
export async function makeCertificates(): Promise<Certificates> {
  const openssl = await program('openssl');
  const folder = tempFolder('tls');
  const [caFile, certFile, keyFile] = ['ca.pem', 'cert.pem', 'key.pem'].map((name) => join(folder, name));
  const run = (args: string) => exec(openssl, args.split(' '), { cwd: folder });
  const newKey = '-nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1';

  await run(`req -x509 ${newKey} -days 2 -subj /CN=holdfast-test -keyout ca.key -out ca.pem`);
  await run(
    `req -x509 ${newKey} -days 2 -subj /CN=localhost -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key ` +
      '-addext subjectAltName=DNS:localhost,IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE',
  );
  const [ca, cert, key] = [caFile, certFile, keyFile].map((file) => readFileSync(file, 'utf8'));
  return { ca, cert, key, caFile, certFile, keyFile };
}
