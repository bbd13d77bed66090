import { conform } from '../../support/conform.ts';
import { sessions } from './subjects.ts';

conform(sessions);
