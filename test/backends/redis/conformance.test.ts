// Servers: redis

import { conform } from '../../support/conform.ts';
import { startRedis } from '../../support/servers/redis.ts';
import { serverFor } from '../../support/servers/server.ts';
import { subject } from './subject.ts';

const { url, server } = await serverFor('redis', () => startRedis({ args: ['--appendonly', 'yes'] }));

conform({ ...subject('Redis', url, server && [server]), restart: server && (() => server.restart()) });
