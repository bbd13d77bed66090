// Servers: seaweedfs

import { conform } from '../../support/conform.ts';
import { startSeaweedfs } from '../../support/servers/s3.ts';
import { s3Subject } from './subject.ts';

const server = await startSeaweedfs();

conform(s3Subject('S3 (SeaweedFS)', server.url, server));
