import { readFileSync } from 'node:fs';
import { invalid } from '../core/errors.ts';
import { messageOf } from '../util/errors.ts';

/** What a URL says about TLS, once a back end has mapped its own parameter names. */
export interface TlsSettings {
  /** The file of the certificate authority to trust. */
  readonly ca?: string | undefined;
  /** The files of the client's certificate and key. */
  readonly cert?: string | undefined;
  readonly key?: string | undefined;
  readonly passphrase?: string | undefined;
  /** The name to expect in the server's certificate, where that is not the host's. */
  readonly servername?: string | undefined;
  /** How much of the server's certificate to check: its chain and name, only its chain, or nothing. Default: `full`. */
  readonly verify?: 'full' | 'ca' | 'none' | undefined;
}

/** Options for `tls.connect`, which every driver passes on. */
export interface TlsOptions {
  ca?: string;
  cert?: string;
  key?: string;
  passphrase?: string;
  servername?: string;
  rejectUnauthorized?: boolean;
  checkServerIdentity?: () => undefined;
}

/** Reads the files at once, so that a wrong path fails before connecting. `names` are the URL's own, for errors. */
export function readTls(
  settings: TlsSettings,
  names: Readonly<Partial<Record<'ca' | 'cert' | 'key', string>>> = {},
): TlsOptions {
  const { passphrase, servername, verify = 'full' } = settings;
  const options: TlsOptions = {};
  for (const kind of ['ca', 'cert', 'key'] as const) {
    const file = settings[kind];
    if (file !== undefined) options[kind] = readTextFile(file, names[kind] ?? kind);
  }
  if (passphrase !== undefined) options.passphrase = passphrase;
  if (servername !== undefined) options.servername = servername;
  if (verify === 'none') options.rejectUnauthorized = false;
  if (verify === 'ca') options.checkServerIdentity = () => undefined;
  return options;
}

/** Refuses a TLS setting on a connection without TLS, where it would be ignored. */
export function refuseWithoutTls(settings: Readonly<Record<string, unknown>>, remedy: string): void {
  const name = Object.keys(settings).find((each) => settings[each] !== undefined);
  if (name) throw invalid(`${name} needs TLS: ${remedy}`);
}

export function readTextFile(file: string, setting: string): string {
  try {
    return readFileSync(file, 'utf8');
  } catch (error) {
    throw invalid(`${setting} must name a file that can be read: ${messageOf(error)}`, error);
  }
}
