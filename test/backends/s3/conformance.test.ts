// Servers: moto

import { conform } from '../../support/conform.ts';
import { startMotoS3 } from '../../support/servers/s3.ts';
import { serverFor } from '../../support/servers/server.ts';
import { s3Subject } from './subject.ts';

const { url, server } = await serverFor('s3', startMotoS3);

conform(s3Subject(server ? 'S3 (moto)' : 'S3', url, server));
