import { startMariadb } from '../servers/mysql.ts';
import { serverFor } from '../servers/server.ts';
import { conform } from '../support/conform.ts';
import { sessionSubject } from './mysql-subjects.ts';

conform(sessionSubject('mariadb', await serverFor('mariadb', startMariadb)));
