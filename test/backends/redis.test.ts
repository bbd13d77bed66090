import { startRedis } from '../servers/redis.ts';
import { serverFor } from '../servers/server.ts';
import { conform } from '../support/conform.ts';
import { subject } from './redis/subject.ts';

const { url, server } = await serverFor('redis', () => startRedis({ args: ['--appendonly', 'yes'] }));

conform({ ...subject('Redis', url, server && [server]), restart: server && (() => server.restart()) });
