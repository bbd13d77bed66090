import type { Backend, Finding, Setup } from '../../core/contracts.ts';
import { storeEngine } from '../../engines/lease/index.ts';
import { Clock } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import { keepAlive } from '../../util/keep-alive.ts';
import { type Config, readConfig } from '../config.ts';
import type { Connector } from '../connector.ts';
import { checkAccess, checkParams } from '../doctor.ts';
import { loadDriver } from '../driver.ts';
import { classifier } from '../errors.ts';
import { withConnection } from '../lazy-client.ts';
import type { SettingsSpec, ValuesOf } from '../settings.ts';
import { DefinedStore } from './defined-store.ts';
import type { OptionsOf, StoreSpec } from './spec.ts';

/** The factory of a back end. Call it for `createLocks`, or list it in the `backends` of `connect`. */
export interface StoreDefinition<Options = { url: string }> {
  (options: Options): Backend;
  readonly schemes: readonly string[];
}

/** The `Backend.access` of a defined store. */
export interface StoreAccess<Target, Client> {
  readonly target: Target;
  readonly connector: Connector<Client>;
}

/** Defines a back end from a server's read, conditional write, delete and list. It supports every kind of lock. */
export function defineStore<
  Settings extends SettingsSpec,
  Client,
  Target = ValuesOf<Settings>,
  Sdk = undefined,
>(spec: StoreSpec<Settings, Target, Client, Sdk>): StoreDefinition<OptionsOf<Settings>> {
  const { name, schemes, params, maxInFlight } = spec;
  const clients = spec.clients ?? (spec.adopt ? ['client'] : []);
  const settings = spec.settings ?? ({} as Settings);

  function factory(options: object): Backend {
    const config = readConfig({ name, schemes, settings, clients, params }, options);
    const target = spec.configure ? spec.configure(config) : (config.settings as Target);
    const access = { target, connector: connectorOf(spec, config, target) };
    return {
      name,
      maxInFlight,
      options: config.options,
      access: spec.accessKind?.wrap(access),
      open: (context) => storeEngine(context, new DefinedStore(spec, target, access.connector, context)),
      setup: setupOf(spec, config, access),
    };
  }
  return Object.assign(factory, { schemes });
}

function connectorOf<Settings extends SettingsSpec, Target, Client, Sdk>(
  spec: StoreSpec<Settings, Target, Client, Sdk>,
  { client }: Config<Settings>,
  target: Target,
): Connector<Client> {
  const { name, title = name, driver, errors = [], caRemedy, redact, isBroken, isBusy } = spec;
  const rules = typeof errors === 'function' ? errors(target) : errors;
  const connectByUrl: Connector<Client>['connect'] = async (scope) =>
    spec.connect(target, driver ? await loadDriver<Sdk>(name, driver) : (undefined as Sdk), scope);
  return {
    connect: client && spec.adopt ? spec.adopt(client.value, target) : connectByUrl,
    classify: classifier({ server: title, rules, caRemedy, redact }),
    isBroken,
    isBusy,
  };
}

function setupOf<Settings extends SettingsSpec, Target, Client, Sdk>(
  spec: StoreSpec<Settings, Target, Client, Sdk>,
  config: Config<Settings>,
  { target, connector }: StoreAccess<Target, Client>,
): Setup {
  const { place, verify, admin: { schema, init, diagnose } = {} } = spec;

  function checkServer(): Promise<Finding> {
    const store = new DefinedStore(spec, target, connector, { clock: new Clock(), background: ignore });
    const ready = keepAlive.during(store.ready().finally(() => store.close()));
    return checkAccess('conditional writes', 'the server enforces them', 'error', ready);
  }

  return {
    locate: () =>
      withConnection(connector, async (connection) => ({
        ...(await place?.(target, connection)),
        engine: 'lease',
      })),
    schema: schema && ((options) => schema(target, options)),
    init: init && ((options) => withConnection(connector, (connection) => init(connection, target, options))),
    diagnose: async () => [
      ...checkParams(config),
      ...(verify ? [await checkServer()] : []),
      ...(diagnose ? await withConnection(connector, (connection) => diagnose(connection, target)) : []),
    ],
  };
}
