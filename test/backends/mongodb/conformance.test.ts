// Servers: mongodb

import { conform } from '../../support/conform.ts';
import { startMongodb } from '../../support/servers/mongodb.ts';
import { serverFor } from '../../support/servers/server.ts';
import { mongoSubject } from './subject.ts';

const { url, server } = await serverFor('mongodb', startMongodb);

conform({
  ...mongoSubject('MongoDB', url),
  pushes: false,
  restart: server && (() => server.kill().then(() => server.start())),
});
