// Servers: mariadb

import { conform } from '../../support/conform.ts';
import { startMariadb } from '../../support/servers/mysql.ts';
import { serverFor } from '../../support/servers/server.ts';
import { leaseSubject } from './subjects.ts';

conform(leaseSubject('mariadb', await serverFor('mariadb', startMariadb)));
