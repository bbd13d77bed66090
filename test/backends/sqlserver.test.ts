import { conform } from '../support/conform.ts';
import { sessions } from './sqlserver-subjects.ts';

conform(sessions);
