import { invalid } from '../core/errors.ts';
import { checkOptions, suggest } from '../core/options.ts';
import { nearest, quote, words } from '../util/text.ts';
import type { SettingsSpec, ValuesOf } from './settings.ts';
import { type Address, parseUrl } from './url.ts';

/** Everything that a back end accepts. One of these serves `connect`, the factory, transactions and the command. */
export interface ConfigSpec<Settings extends SettingsSpec = SettingsSpec> {
  readonly name: string;
  readonly schemes: readonly string[];
  /** The engine of a back end that has only one. The URL may name it, which changes nothing. Default: `lease`. */
  readonly engine?: string;
  readonly settings: Settings;
  /** The options that take a user's own client in place of `url`. */
  readonly clients?: readonly string[];
  /** Whether it works with neither a URL nor a client. */
  readonly isUrlOptional?: boolean;
  /** The other parameters that a URL may have. Absent where no driver reads the URL: then all are refused. */
  readonly params?: ParamRules | undefined;
}

/** How to treat URL parameters that are not the back end's settings. Case, hyphens and underscores do not matter. */
export interface ParamRules {
  /** Parameters that the driver honours. They are passed to it. */
  readonly passed?: readonly string[];
  /** Parameters that only other programs use, and that do not affect locks. They are dropped. */
  readonly harmless?: readonly string[];
  /** Parameters to refuse because they would be ignored, each with what to write instead. */
  readonly refused?: Readonly<Record<string, string>>;
}

/** A back end's options and URL, checked. */
export interface Config<Settings extends SettingsSpec = SettingsSpec> {
  readonly settings: ValuesOf<Settings>;
  /** The URL with only the driver's parameters left in it. Absent with a user's client. */
  readonly address: Address | undefined;
  /** The user's own client, unchecked, and the option that it came in. */
  readonly client: { readonly option: string; readonly value: unknown } | undefined;
  /** For `Backend.options`. Absent with a user's client. */
  readonly options: object | undefined;
  /** The parameters that were passed to the driver although no rule knows them. `doctor` lists them. */
  readonly unknownParams: readonly string[];
}

/** What an unknown parameter seems to decide, if its name matches. Ignoring such a parameter is never safe. */
const SENSITIVE: readonly (readonly [subject: string, name: RegExp])[] = [
  [
    'whether the link is encrypted',
    /ssl|tls|cert|crypt|secur|trust|verify|keystore|^(ca|key|sni)(file|path)?$/,
  ],
  [
    'who logs in',
    /user|pass(?!ive)|pwd|^uid$|auth|log[io]n|token|secret|credential|role|account|krb|gss|sasl|iam/,
  ],
  [
    'where the locks are',
    /host|(?<!sup|re|trans|ex|im)port|socket$|^socket(path|file)|^server(name)?$|addr|endpoint|^db|db$|database|datasource|schema|searchpath|catalog|instance|service|prefix|namespace|table|collection|bucket|region|cluster|sentinel|replica|primary|master|failover/,
  ],
];

/** Reads a factory's options. An option overrides the URL's parameter of the same name. */
export function readConfig<Settings extends SettingsSpec>(
  spec: ConfigSpec<Settings>,
  options: object | undefined,
): Config<Settings> {
  const sources = ['url', ...(spec.clients ?? [])];
  const given = checkOptions(options as Record<string, unknown> | undefined, [
    ...sources,
    ...Object.keys(spec.settings),
  ]);
  const source = chooseSource(spec, sources, given);
  const url = source === 'url' ? readUrl(spec, parseUrl(given.url)) : undefined;
  const client = source && source !== 'url' ? { option: source, value: given[source] } : undefined;

  const settings: Record<string, unknown> = {};
  for (const [name, setting] of Object.entries(spec.settings)) {
    if (client && setting.isForConnecting && given[name] !== undefined)
      throw invalid(`${name} has no effect beside ${client.option}: set it on your own client`);
    settings[name] = setting.read(given[name] ?? url?.values.get(name), name);
  }
  return {
    settings: settings as ValuesOf<Settings>,
    address: url?.address,
    client,
    options: client ? undefined : { ...given },
    unknownParams: url?.unknownParams ?? [],
  };
}

/** Returns entries for `ParamRules.refused` that share a remedy. `names` are separated by spaces. */
export function refuseAll(names: string, remedy: string): Record<string, string> {
  return Object.fromEntries(words(names).map((name) => [name, remedy]));
}

function chooseSource(
  spec: ConfigSpec,
  sources: string[],
  given: Record<string, unknown>,
): string | undefined {
  const defined = sources.filter((name) => given[name] !== undefined);
  if (defined.length === 0 && spec.isUrlOptional) return undefined;
  // `{ url: process.env.UNSET }` gets the error about the URL.
  const [source, another] = defined.length > 0 ? defined : sources.filter((name) => name in given);
  if (source && !another) return source;
  throw invalid(`give ${spec.name}() exactly one of ${sources.join(', ')}`);
}

function readUrl(spec: ConfigSpec, address: Address) {
  if (!spec.schemes.includes(address.scheme))
    throw invalid(`expected a URL that starts with ${spec.schemes[0]}://, not ${quote(address.scheme)}`);
  const values = new Map<string, string>();
  const params = new Map<string, string>();
  const unknownParams: string[] = [];
  for (const [param, value] of address.params) {
    const name = settingNamed(spec.settings, param);
    if (name !== undefined) {
      const { urlForm } = spec.settings[name] ?? {};
      if (urlForm) throw invalid(`${quote(param)} is not a parameter of the URL: write ${urlForm}`);
      if ((values.get(name) ?? value) !== value)
        throw invalid(`the URL sets ${name} twice, to different values: ${quote(param)} is a spelling of it`);
      values.set(name, value);
    } else if (param === 'engine') {
      const { engine = 'lease' } = spec;
      if (value !== engine) throw invalid(`${spec.name} has only the ${engine} engine, not ${quote(value)}`);
    } else if (!isListed(spec.params?.harmless, param)) {
      if (!isListed(spec.params?.passed, param)) {
        checkUnknown(spec, param);
        unknownParams.push(param);
      }
      params.set(param, value);
    }
  }
  return { values, unknownParams, address: { ...address, params } };
}

function settingNamed(settings: SettingsSpec, param: string): string | undefined {
  if (Object.hasOwn(settings, param)) return param;
  return Object.keys(settings).find((name) => isListed(settings[name]?.aliases, param));
}

/** Throws unless it is safe to pass the parameter to a driver that may ignore it. */
function checkUnknown({ name: backend, settings, params }: ConfigSpec, param: string): void {
  // Passing it on would take a lock that the other library cannot see.
  if (param === 'interop')
    throw invalid('a back end does not take interop=: use connect(), or interop() from holdfast/interop');
  const remedy = Object.entries(params?.refused ?? {}).find(
    ([name]) => foldName(name) === foldName(param),
  )?.[1];
  if (remedy) throw invalid(`the URL parameter ${quote(param)} is not supported on ${backend}: ${remedy}`);

  const ours = Object.keys(settings);
  const unknown = `unknown URL parameter ${quote(param)}`;
  // `engin=lease` must not quietly mean session locks.
  const meant = nearest(param, [...ours, 'engine'], param.length > 8 ? 2 : 1);
  if (meant) throw invalid(`${unknown}; did you mean "${meant}"?`);
  if (!params) throw invalid(ours.length > 0 ? `${unknown}; ${suggest(param, ours)}` : unknown);

  const known = [...(params.passed ?? []), ...Object.values(settings).flatMap(({ aliases = [] }) => aliases)];
  const similar = nearest(param, known, param.length > 8 ? 2 : 1);
  const subject = subjectOf(param) ?? (similar && subjectOf(similar));
  if (!subject) return;
  const advice = similar ? `did you mean "${similar}"?` : `remove it, or see the manual's page on ${backend}`;
  throw invalid(`${unknown}, which seems to decide ${subject} and would be ignored; ${advice}`);
}

function subjectOf(param: string): string | undefined {
  return SENSITIVE.find(([, pattern]) => pattern.test(foldName(param)))?.[0];
}

function isListed(names: readonly string[] | undefined, param: string): boolean {
  return names?.some((name) => foldName(name) === foldName(param)) ?? false;
}

/** A parameter's name without its case, hyphens, underscores and spaces. */
export function foldName(name: string): string {
  return name.toLowerCase().replace(/[-_ ]/g, '');
}
