import { conform } from '../support/conform.ts';
import { leases } from './sqlserver-subjects.ts';

conform(leases);
