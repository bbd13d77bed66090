import '../../support/simulators/oracle-driver.ts';
import { OracleSimulator } from '../../support/simulators/oracle.ts';
import { SqlserverSimulator } from '../../support/simulators/sqlserver.ts';
import { rollingDeployOnSql } from './rolling.ts';

const [sqlserver, oracle] = await Promise.all([
  new SqlserverSimulator().start(),
  new OracleSimulator().start(),
]);

rollingDeployOnSql({ name: 'SQL Server, simulated', url: sqlserver.url });
rollingDeployOnSql({ name: 'Oracle, simulated', url: oracle.url });
