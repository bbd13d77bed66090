import { existsSync, readFileSync } from 'node:fs';
import { arch, availableParallelism, cpus, release, totalmem, type } from 'node:os';
import { versions } from './servers.ts';

const DRIVERS = ['ioredis', 'pg', 'mysql2'];

const readJson = (path: string) => JSON.parse(readFileSync(new URL(path, import.meta.url), 'utf8'));

function versionOf(name: string): string {
  const own = `node_modules/${name}/package.json`;
  return readJson(existsSync(new URL(own, import.meta.url)) ? own : `../${own}`).version.replace(/^v/, '');
}

/** The hardware and versions of this run. `load` is the load average from before it. */
export function describeMachine(load: number): string {
  const packages = [...DRIVERS, ...Object.keys(readJson('package.json').devDependencies)];
  const software = [
    `holdfast ${readJson('../package.json').version}`,
    `Node ${process.versions.node}`,
    ...[...versions].map(([server, version]) => `${server} ${version}`),
    ...packages.map((name) => `${name} ${versionOf(name)}`),
  ];
  const hardware = `${availableParallelism()} cores of ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB`;
  return (
    `Measured on ${hardware}, ${type()} ${release()} ${arch()}, from a load average of ${load.toFixed(1)}.\n` +
    `Versions: ${software.join(', ')}.`
  );
}
