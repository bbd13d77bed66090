import { startMysql } from '../servers/mysql.ts';
import { serverFor } from '../servers/server.ts';
import { conform } from '../support/conform.ts';
import { sessionSubject } from './mysql-subjects.ts';

conform(sessionSubject('mysql', await serverFor('mysql', startMysql)));
