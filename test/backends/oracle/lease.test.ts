import { conform } from '../../support/conform.ts';
import { leases } from './subjects.ts';

conform(leases);
