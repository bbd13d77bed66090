import { conform } from '../support/conform.ts';
import { leases } from './oracle-subjects.ts';

conform(leases);
