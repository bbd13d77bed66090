// Servers: mysql

import { conform } from '../../support/conform.ts';
import { startMysql } from '../../support/servers/mysql.ts';
import { serverFor } from '../../support/servers/server.ts';
import { leaseSubject } from './subjects.ts';

conform(leaseSubject('mysql', await serverFor('mysql', startMysql)));
