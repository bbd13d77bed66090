import { readFileSync } from 'node:fs';
import { parseUrl } from '../../src/kit/url.ts';
import type { Subject } from '../../src/testing/index.ts';

const PAGE = new URL('../../docs/backends/README.md', import.meta.url);

/** The capabilities that the page on choosing a back end claims for this one. */
export function documentedCapabilities({ url, engine }: Subject): string[] | undefined {
  // TLS and the way in which servers are found make no difference, but a quorum does.
  const scheme = parseUrl(url)
    .scheme.replace(/^(redis|valkey|etcd)s/, '$1')
    .replace(/\+(cluster|sentinel|srv)$/, '');
  const rows = readFileSync(PAGE, 'utf8')
    .split('\n')
    .map((line) =>
      line
        .split('|')
        .map((cell) => cell.trim())
        .slice(1, -1),
    );
  const heading = rows.find((cells) => cells[1] === 'Engine');
  const row = rows.find((cells) => cells[1] === engine && cells[0].includes(`\`${scheme}\``));
  return row && heading?.filter((_, column) => row[column] === 'yes');
}
