import { conform } from '../support/conform.ts';
import { sessions } from './oracle-subjects.ts';

conform(sessions);
