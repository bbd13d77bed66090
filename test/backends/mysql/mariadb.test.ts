// Servers: mariadb

import { conform } from '../../support/conform.ts';
import { startMariadb } from '../../support/servers/mysql.ts';
import { serverFor } from '../../support/servers/server.ts';
import { sessionSubject } from './subjects.ts';

conform(sessionSubject('mariadb', await serverFor('mariadb', startMariadb)));
