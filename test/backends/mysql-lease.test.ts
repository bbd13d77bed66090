import { startMysql } from '../servers/mysql.ts';
import { serverFor } from '../servers/server.ts';
import { conform } from '../support/conform.ts';
import { leaseSubject } from './mysql-subjects.ts';

conform(leaseSubject('mysql', await serverFor('mysql', startMysql)));
