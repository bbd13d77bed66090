import { existsSync, readFileSync } from 'node:fs';
import { arch, availableParallelism, cpus, loadavg, release, totalmem, type } from 'node:os';
import { versions } from './servers.ts';

const DRIVERS = ['ioredis', 'pg', 'mysql2'];

const readJson = (path: string) => JSON.parse(readFileSync(new URL(path, import.meta.url), 'utf8'));

function versionOf(name: string): string {
  const own = `node_modules/${name}/package.json`;
  return readJson(existsSync(new URL(own, import.meta.url)) ? own : `../${own}`).version.replace(/^v/, '');
}

/** Ticks of processor time that were used, and that a hypervisor took for others. Linux alone tells. */
function ticks(): { used: number; stolen: number } {
  const line = existsSync('/proc/stat') ? readFileSync('/proc/stat', 'utf8').split('\n')[0] : '';
  const [user, nice, system, , , irq, softIrq, stolen = 0] = line.split(/ +/).slice(1).map(Number);
  return { used: user + nice + system + irq + softIrq, stolen };
}

const [load] = loadavg();
const atStart = ticks();

function describeTheft(): string {
  const [used, stolen] = [ticks().used - atStart.used, ticks().stolen - atStart.stolen];
  const share = Math.round((100 * stolen) / (used + stolen));
  return share > 0
    ? ` It is a virtual machine, whose host took ${share}% of the processor time that it asked for.`
    : '';
}

/** The hardware and versions of this run. */
export function describeMachine(): string {
  const packages = [...DRIVERS, ...Object.keys(readJson('package.json').devDependencies)];
  const software = [
    `holdfast ${readJson('../package.json').version}`,
    `Node ${process.versions.node}`,
    ...[...versions].map(([server, version]) => `${server} ${version}`),
    ...packages.map((name) => `${name} ${versionOf(name)}`),
  ];
  const hardware = `${availableParallelism()} cores of ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB`;
  return (
    `Measured on ${hardware}, ${type()} ${release()} ${arch()}, from a load average of ${load.toFixed(1)}.${describeTheft()}\n` +
    `Versions: ${software.join(', ')}.`
  );
}
