// Servers: mysql

import { conform } from '../../support/conform.ts';
import { startMysql } from '../../support/servers/mysql.ts';
import { serverFor } from '../../support/servers/server.ts';
import { sessionSubject } from './subjects.ts';

conform(sessionSubject('mysql', await serverFor('mysql', startMysql)));
