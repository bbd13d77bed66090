// `holdfast/backend`: what a store that lives outside this package needs.
export type { Backend, Finding, Place, SchemaOptions } from './core/contracts.ts';
export { invalid, permanentError, transientError } from './core/errors.ts';
export { unreadable } from './core/format.ts';
export type { Snapshot, Stored, WriteResult } from './core/store.ts';
export type { Inbox } from './engines/lease/index.ts';
export type { Config, ParamRules } from './kit/config.ts';
export type { ConnectScope } from './kit/connector.ts';
export { checkAccess, checkClock, finding } from './kit/doctor.ts';
export { type DriverError, type ErrorRule, hasCode, permanent, transient } from './kit/errors.ts';
export type { Connection } from './kit/lazy-client.ts';
export {
  choice,
  duration,
  flag,
  httpUrl,
  integer,
  matching,
  type Setting,
  setting,
  text,
  withDefault,
} from './kit/settings.ts';
export { defineStore, type StoreDefinition } from './kit/store/define.ts';
export type * from './kit/store/spec.ts';
export { FOREIGN } from './kit/store/spec.ts';
export { proveConditions } from './kit/store/verify.ts';
export { readTls } from './kit/tls.ts';
export type { Address } from './kit/url.ts';
