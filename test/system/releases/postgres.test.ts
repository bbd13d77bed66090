// Servers: postgres

import { startPostgres } from '../../support/servers/postgres.ts';
import { rollingDeployOnSql } from './rolling.ts';

rollingDeployOnSql({ name: 'PostgreSQL', url: (await startPostgres()).url, pushes: true });
