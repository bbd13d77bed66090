import { startMariadb } from '../servers/mysql.ts';
import { serverFor } from '../servers/server.ts';
import { conform } from '../support/conform.ts';
import { leaseSubject } from './mysql-subjects.ts';

conform(leaseSubject('mariadb', await serverFor('mariadb', startMariadb)));
