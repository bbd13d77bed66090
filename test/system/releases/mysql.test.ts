// Servers: mysql, mariadb

import { startMariadb, startMysql } from '../../support/servers/mysql.ts';
import { rollingDeployOnSql } from './rolling.ts';

const [mysql, mariadb] = await Promise.all([startMysql(), startMariadb()]);

rollingDeployOnSql({ name: 'MySQL', url: mysql.url, lacks: ['shared', 'update'] });
rollingDeployOnSql({ name: 'MariaDB', url: mariadb.url, lacks: ['shared', 'update'] });
