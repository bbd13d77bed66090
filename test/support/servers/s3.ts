// Servers that speak S3. Each starts with an empty bucket `holdfast`, which its URL names.
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { S3 } from '@aws-sdk/client-s3';
import { credentials, region, SINGLE_THREADED, useDummyKeys } from './moto.ts';
import { freePort, freePorts, HOST } from './ports.ts';
import { afterExit, tempFolder, until } from './process.ts';
import { program } from './programs.ts';
import { Server } from './server.ts';

const Bucket = 'holdfast';

/** An emulator, which forgets everything when it stops. */
export async function startMotoS3() {
  const python = await program('moto');
  return start('moto', (port) => [python, '-c', SINGLE_THREADED, HOST, `${port}`, 's3']);
}

export async function startSeaweedfs() {
  const weed = await program('seaweedfs');
  const parts = ['master.port', 'volume.port', 'filer.port'].flatMap((name) => [name, `${name}.grpc`]);
  const names = [...parts, 's3.port.grpc'];
  const ports = await freePorts(names.length);
  // It makes these for its parts to talk on, whatever it is told, and leaves them when it is killed.
  const sockets = names.map(
    (name, index) => `/tmp/seaweedfs-${name.split('.')[0]}-grpc-${ports[index]}.sock`,
  );
  afterExit('rm -f "$@"', ...sockets);
  const server = await start('seaweedfs', (port) => [
    ...[
      weed,
      'server',
      '-dir=data',
      `-ip=${HOST}`,
      `-ip.bind=${HOST}`,
      '-master.telemetry=false',
      '-master.peers=none',
    ],
    ...['-master.volumeSizeLimitMB=64', '-volume.max=40', '-filer', '-filer.localSocket=filer.sock'],
    ...['-s3', `-s3.port=${port}`, '-s3.port.iceberg=0', '-s3.localSocket=s3.sock'],
    ...names.map((name, index) => `-${name}=${ports[index]}`),
  ]);
  // For ten seconds or more, simultaneous writes hang or fail with a 500.
  async function write(Key: string) {
    await server.admin.putObject({ Bucket, Key, Body: 'ready' });
    return server.admin.deleteObject({ Bucket, Key });
  }
  const keys = Array.from({ length: 16 }, (_, n) => `holdfast/warm-up.${n}`);
  await Promise.all(keys.map((key) => until('a write', () => write(key))));
  return server;
}

/** The community edition, which ignores the condition of a delete. */
export async function startMinio() {
  const minio = await program('minio');
  const consoleAddress = `${HOST}:${await freePort()}`;
  const flags = ['--console-address', consoleAddress, '--certs-dir', 'certs', '--quiet'];
  return start('minio', (port) => [minio, 'server', 'data', '--address', `${HOST}:${port}`, ...flags], {
    MINIO_ROOT_USER: credentials.accessKeyId,
    MINIO_ROOT_PASSWORD: credentials.secretAccessKey,
    MINIO_UPDATE: 'off',
    MINIO_BROWSER: 'off',
    MINIO_CALLHOME_ENABLE: 'off',
  });
}

/** It ignores every condition. */
export async function startRclone() {
  const rclone = await program('rclone');
  const key = `${credentials.accessKeyId},${credentials.secretAccessKey}`;
  return start('rclone', (port) => [
    rclone,
    'serve',
    's3',
    'data',
    '--addr',
    `${HOST}:${port}`,
    '--auth-key',
    key,
  ]);
}

async function start(name: string, command: (port: number) => string[], env?: Record<string, string>) {
  const port = await freePort();
  const folder = tempFolder(name);
  mkdirSync(join(folder, 'data'));
  const endpoint = `http://${HOST}:${port}`;
  const clientConfig = { endpoint, region, credentials, forcePathStyle: true };
  const admin = new S3({
    ...clientConfig,
    maxAttempts: 1,
    requestHandler: { httpAgent: { keepAlive: false } },
  });

  async function ready() {
    await admin.headBucket({ Bucket }).catch(() => admin.createBucket({ Bucket }));
    await admin.putObject({ Bucket, Key: 'ready', Body: 'ready' });
    return admin.deleteObject({ Bucket, Key: 'ready' });
  }

  /** The keys under the default prefix. */
  async function keys() {
    const { Contents = [] } = await admin.listObjectsV2({ Bucket, Prefix: 'holdfast/' });
    return Contents.map(({ Key }) => Key);
  }

  const url = `s3://${Bucket}?region=${region}&endpoint=${endpoint}`;
  const server = new Server({
    url,
    port,
    folder,
    command: command(port),
    env: { ...useDummyKeys(), ...env },
    ready,
  });
  return Object.assign(await server.start(), { endpoint, clientConfig, admin, keys });
}
