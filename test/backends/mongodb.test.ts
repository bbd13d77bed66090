import { startMongodb } from '../servers/mongodb.ts';
import { serverFor } from '../servers/server.ts';
import { conform } from '../support/conform.ts';
import { mongoSubject } from './mongodb/subject.ts';

const { url, server } = await serverFor('mongodb', startMongodb);

conform({
  ...mongoSubject('MongoDB', url),
  pushes: false,
  restart: server && (() => server.kill().then(() => server.start())),
});
