import { type DynamicModule, type FactoryProvider, Inject, type ModuleMetadata } from '@nestjs/common';
import { type ConnectOptions, connect } from '../../connect.ts';
import type { Backend } from '../../core/contracts.ts';
import { type Duration, toMs } from '../../core/duration.ts';
import { invalid } from '../../core/errors.ts';
import type { Options } from '../../core/types.ts';
import { Locks } from '../../locks.ts';
import { LocksHealthIndicator } from './health.ts';

const OPTIONS = Symbol('holdfast options');
const DEFAULT_DRAIN_MS = 10_000;

/** A URL or a back end, with the options of `connect` and of `close`. */
export type HoldfastOptions = (
  | ({ url: string | undefined } & ConnectOptions)
  | ({ backend: Backend } & Options)
) & {
  /** At shutdown, how long holders get to finish before their signals abort. Default: 10 s. */
  drain?: Duration;
  /** After `drain`, how long holders get to stop once their signals abort. Default: 10 s. */
  grace?: Duration;
};

/** Options that depend on other providers. */
export interface HoldfastAsyncOptions {
  imports?: ModuleMetadata['imports'];
  inject?: FactoryProvider['inject'];
  useFactory: FactoryProvider<HoldfastOptions>['useFactory'];
}

/** Provides `Locks` and `LocksHealthIndicator` to every module. It connects at start-up, and drains at shutdown. */
export class HoldfastModule {
  readonly #locks: Locks;
  readonly #options: HoldfastOptions;

  constructor(locks: Locks, options: HoldfastOptions) {
    this.#locks = locks;
    this.#options = options;
  }

  static forRoot(options: HoldfastOptions): DynamicModule {
    return HoldfastModule.forRootAsync({ useFactory: () => options });
  }

  static forRootAsync({ imports, inject, useFactory }: HoldfastAsyncOptions): DynamicModule {
    return {
      module: HoldfastModule,
      global: true,
      imports: imports ?? [],
      providers: [
        { provide: OPTIONS, inject, useFactory },
        { provide: Locks, inject: [OPTIONS], useFactory: open },
        {
          provide: LocksHealthIndicator,
          inject: [Locks],
          useFactory: (locks: Locks) => new LocksHealthIndicator(locks),
        },
      ],
      exports: [Locks, LocksHealthIndicator],
    };
  }

  /** Database modules disconnect in the next phase, `onApplicationShutdown`, and holders may still need them. */
  beforeApplicationShutdown(): Promise<void> {
    const { drain = DEFAULT_DRAIN_MS, grace } = this.#options;
    return this.#locks.close({ drain, grace });
  }
}

// Decorators are applied by hand, because their syntax depends on compiler options.
Inject(Locks)(HoldfastModule, undefined, 0);
Inject(OPTIONS)(HoldfastModule, undefined, 1);

async function open(options: HoldfastOptions): Promise<Locks> {
  const { url, backend, drain = 0, grace = 0, ...rest } = { url: undefined, backend: undefined, ...options };
  // A mistake in these should show now, and not at shutdown.
  toMs(drain, 'drain');
  toMs(grace, 'grace');
  if (backend === undefined) return connect(url, rest);
  if (url !== undefined) throw invalid('HoldfastModule takes url or backend, not both');

  const locks = new Locks(backend, rest);
  try {
    await locks.ready();
    return locks;
  } catch (error) {
    await locks.close();
    throw error;
  }
}
