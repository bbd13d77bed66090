// Ways to give a URL or a password that `ps` does not show. No error here quotes a file's contents.

import { readFileSync } from 'node:fs';
import { formatUrl, parseUrl } from '../kit/url.ts';
import { messageOf } from '../util/errors.ts';
import { quote } from '../util/text.ts';
import { usage } from './exit.ts';

/** The variables of holdfast and of the drivers. The rest of a `.env` file is the application's. */
const OURS = /^(HOLDFAST_|PG|MYSQL_|REDISCLI_|AWS_|AZURE_)/;
/** An assignment, whose quoted value may span lines, or else any other line. */
const ENTRY =
  /^[ \t]*(?:export[ \t]+)?([\w.-]+)[ \t]*(?:=|:(?= ))[ \t]*(?:'([^']*)'|"((?:\\.|[^"\\])*)"|(?!['"])(.*?))(?:[ \t]*(?<=[ \t'"])#.*|[ \t]*)$|^.+$/gm;

const texts = new Map<string, string>();
let inherited: NodeJS.ProcessEnv | undefined;

/** The environment that holdfast was started with, which is what a command gets. */
export function inheritedEnv(): NodeJS.ProcessEnv {
  return inherited ?? process.env;
}

export function readUrlFile(path: string): string {
  const lines = readText(path, '--url-file')
    .split('\n')
    .map((line) => line.trim());
  const [url, ...more] = lines.filter((line) => line && !line.startsWith('#'));
  if (url && more.length === 0) return url;
  throw usage(
    `${quote(path)} ${url ? 'has several lines' : 'is empty'}; --url-file takes a file with just the URL`,
  );
}

/** Sets our variables and `urlVariable` from a `.env` file, over those of the environment. */
export function loadDotenv(path: string | undefined, urlVariable: string | undefined): void {
  if (path === undefined || inherited) return;
  inherited = { ...process.env };
  const text = readText(path, '--dotenv');
  const isWanted = (name: string): boolean => OURS.test(name) || name === urlVariable;
  const values = new Map<string, string>();
  for (const { 0: line, 1: name, 2: literal, 3: quoted, 4: bare = '', index } of text.matchAll(ENTRY)) {
    const refuse = (fault: string): Error =>
      usage(`line ${text.slice(0, index).split('\n').length} of ${quote(path)} ${fault}`);
    if (name === undefined) {
      if (!/^\s*#/.test(line) && (line.match(/[\w.-]+/g) ?? []).slice(0, 2).some(isWanted))
        throw refuse('is not NAME=VALUE, or has a quote that is not closed');
      continue;
    }
    // `$NAME` is left alone unless the file sets NAME, since passwords have dollar signs too.
    const expand = (
      match: string,
      escaped?: string,
      braced?: string,
      fallback?: string,
      plain = '',
    ): string => {
      if (braced === undefined) return escaped ?? values.get(plain) ?? match;
      const found = values.get(braced) ?? process.env[braced];
      const value = found || (fallback ?? found);
      if (value === undefined && isWanted(name)) throw refuse(`uses ${braced}, which is not set`);
      return value ?? match;
    };
    const value = literal ?? (quoted ?? bare).replace(/\\(["$])|\$\{(\w+)(?::-([^}]*))?\}|\$(\w+)/g, expand);
    values.set(name, value);
    if (isWanted(name)) process.env[name] = value;
  }
}

/** Adds the password that the server's own client would read from the environment, unless the URL has one. */
export function withPasswordVariable(url: string): string {
  const { MYSQL_PWD, REDISCLI_AUTH } = process.env;
  if (!MYSQL_PWD && !REDISCLI_AUTH) return url;
  const address = parseUrl(url);
  const { scheme, params } = address;
  const password =
    (/^(mysql|mariadb)/.test(scheme) && MYSQL_PWD) || (/^(redis|valkey|unix)/.test(scheme) && REDISCLI_AUTH);
  const hasOwn =
    address.password !== undefined || [...params.keys()].some((name) => /^(pass|auth$)/i.test(name));
  return password && !hasOwn ? formatUrl({ ...address, password }) : url;
}

/** Reads each path once, since it may be a pipe. Windows PowerShell saves text as UTF-16. */
function readText(path: string, flag: string): string {
  try {
    if (!texts.has(path)) {
      const bytes = readFileSync(path);
      const encoding = { fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)];
      texts.set(path, new TextDecoder(encoding).decode(bytes).replace(/\r\n?/g, '\n'));
    }
    return texts.get(path) ?? '';
  } catch (error) {
    throw usage(`cannot read the ${flag} file: ${messageOf(error)}`);
  }
}
