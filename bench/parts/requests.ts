import { connect } from '../../dist/esm/index.js';
import { Relay } from '../../src/testing/relay.ts';
import { startFront } from '../../test/support/http-front.ts';
import { startMongodb } from '../../test/support/servers/mongodb.ts';
import { startMoto } from '../../test/support/servers/moto.ts';
import { exec } from '../../test/support/servers/process.ts';
import { figure } from '../figures.ts';
import type { Part } from '../report.ts';
import { BACKENDS } from '../settings.ts';
import { COMMAND } from './start-up.ts';

const PAIRS = 20;

async function countRequests(url: string, sent: () => number) {
  await using locks = await connect(url);
  await locks.mutex('warm-up').run(() => {});
  const totals = { acquire: 0, release: 0 };
  for (let pair = 0; pair < PAIRS; pair++) {
    const before = sent();
    const held = await locks.mutex(`name-${pair}`).acquire();
    const between = sent();
    await held.release();
    totals.acquire += between - before;
    totals.release += sent() - between;
  }
  return totals;
}

const COUNTERS = {
  async dynamodb() {
    await using server = await startMoto();
    await exec(process.execPath, [COMMAND, 'init', '--url', server.url]);
    using front = await startFront(server.endpoint);
    const url = server.url.replace(server.endpoint, front.endpoint);
    return await countRequests(url, () => front.requests.length);
  },

  async mongodb() {
    await using server = await startMongodb();
    await using relay = await Relay.start(server.url);
    return await countRequests(relay.url, () => relay.traffic.requests);
  },
};

export const requests: Part<keyof typeof COUNTERS> = {
  name: 'requests',
  backends: ['dynamodb', 'mongodb'],
  title: 'Requests for an uncontended lock',
  caption: `Counted on the wire, as the mean over ${PAIRS} new names. DynamoDB is the emulator moto.`,
  async measure(backend) {
    const { acquire, release } = await COUNTERS[backend]();
    return [
      {
        'Back end': BACKENDS[backend],
        Acquire: figure(acquire / PAIRS),
        Release: figure(release / PAIRS),
      },
    ];
  },
};
