import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { ProgramName } from '../test/support/servers/programs.ts';
import { importsOf, root } from './project.js';

const signs: Record<ProgramName, RegExp> = {
  postgres: /\bstartPostgres/,
  pgbouncer: /\bstartPgBouncer/,
  redis: /\bstartRedis/,
  valkey: /\bstartValkey/,
  mysql: /\bstartMysql/,
  mariadb: /\bstartMariadb/,
  mongodb: /\bstartMongodb/,
  moto: /\bstartMoto/,
  etcd: /\bstartEtcd/,
  zookeeper: /\bstartZookeeper/,
  openssl: /\btls: true|\bcertificates\(/i,
};

/** The programs that a test file will run, going by the `start…` functions that it and its helpers name. */
export function programsFor(testFile: string): ProgramName[] {
  const files = new Set([testFile]);
  for (const file of files) {
    for (const path of importsOf(file)) {
      if (/^test\/(?!support\/servers\/)/.test(path) && existsSync(join(root, path))) files.add(path);
    }
  }
  const source = [...files].map((file) => readFileSync(join(root, file), 'utf8')).join('\n');
  const names = (Object.keys(signs) as ProgramName[]).filter((name) => signs[name].test(source));
  return source.includes('serverFor(') && names.some(isSuppliedByUser) ? [] : names;
}

function isSuppliedByUser(name: ProgramName): boolean {
  return Boolean(process.env[`HOLDFAST_TEST_${name === 'moto' ? 'DYNAMODB' : name.toUpperCase()}_URL`]);
}
