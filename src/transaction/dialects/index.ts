import type { DialectName } from '../client.ts';
import type { Dialect } from '../dialect.ts';
import { mysql } from './mysql.ts';
import { oracle } from './oracle.ts';
import { postgres } from './postgres.ts';
import { sqlserver } from './sqlserver.ts';

export const DIALECTS: Record<DialectName, Dialect> = { postgres, mysql, sqlserver, oracle };
