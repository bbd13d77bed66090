import { Inject } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import type { Duration } from '../../core/duration.ts';
import { invalid } from '../../core/errors.ts';
import type { Mode } from '../../core/modes.ts';
import type { Name } from '../../core/names.ts';
import { checkOptions, LOCK_OPTIONS } from '../../core/options.ts';
import type { LockOptions } from '../../core/types.ts';
import { Locks } from '../../locks.ts';
import { checkJobName, readKeep } from '../cron/settings.ts';
import { runTick } from '../cron/ticks.ts';
import { scheduleOfMethod } from './schedules.ts';

const LOCKS = Symbol('holdfast locks');
const MODULES = Symbol('holdfast modules');

/** An instance of a class with a decorated method. Nest sets these properties, so no state is global. */
interface Injected {
  readonly [LOCKS]: Locks;
  readonly [MODULES]: ModulesContainer;
}

/** A decorator for methods that return a promise. */
type AsyncMethodDecorator = <Method extends (...args: never[]) => Promise<unknown>>(
  target: object,
  key: string | symbol,
  descriptor: TypedPropertyDescriptor<Method>,
) => void;

/** Settings for `@Locked`. */
export interface LockedOptions extends LockOptions {
  /** Default: `exclusive`. */
  mode?: Mode;
  /** Takes one permit of a semaphore with this limit, instead of a lock. */
  limit?: number;
}

/** Runs a method under a lock. `name` may be a function of the method's arguments. */
export function Locked(
  name: Name | ((...args: never[]) => Name),
  options?: LockedOptions,
): AsyncMethodDecorator {
  const { mode, limit, ...rest } = checkOptions(options, ['mode', 'limit', ...LOCK_OPTIONS]);
  if (mode !== undefined && limit !== undefined) throw invalid('@Locked takes mode or limit, not both');
  return around('@Locked', ({ [LOCKS]: locks }, call, args) => {
    const lockName = typeof name === 'function' ? name(...args) : name;
    const lock =
      limit === undefined
        ? locks.lock(lockName, mode ?? 'exclusive', rest)
        : locks.semaphore(lockName, { limit, ...rest });
    return lock.run(call);
  });
}

/**
 * Runs a `@Cron` or `@Interval` method on only one replica for each tick. `keep` is how long a past tick is
 * remembered, and must exceed the skew between the replicas' clocks.
 */
export function OncePerTick(name: string, options?: { keep?: Duration }): MethodDecorator {
  checkJobName(name);
  const keepMs = readKeep(checkOptions(options, ['keep']).keep);
  return (target, key, descriptor) =>
    around('@OncePerTick', (instance, call) => {
      // Read now, from the outermost wrapper: `@Cron` may be applied after this decorator.
      const schedule = scheduleOfMethod(Reflect.get(target, key), instance[MODULES]);
      return runTick(instance[LOCKS], name, schedule, keepMs, call);
    })(target, key, descriptor);
}

/** Makes a decorator that hands each call of the method to `intercept`. */
function around(
  decorator: string,
  intercept: (instance: Injected, call: () => unknown, args: never[]) => Promise<unknown>,
) {
  return (target: object, _key: string | symbol, descriptor?: PropertyDescriptor): void => {
    const method: unknown = descriptor?.value;
    if (!descriptor || typeof method !== 'function' || typeof target === 'function') {
      throw invalid(`${decorator} goes on an instance method, and needs experimentalDecorators`);
    }
    Inject(Locks)(target, LOCKS);
    Inject(ModulesContainer)(target, MODULES);

    async function wrapper(this: Injected | undefined, ...args: never[]): Promise<unknown> {
      if (!this?.[LOCKS]) {
        throw invalid(
          `${decorator} works only on an instance that Nest has built, and not in its constructor`,
        );
      }
      return intercept(this, () => Reflect.apply(method as () => unknown, this, args), args);
    }
    // Nest keeps routes and schedules as metadata on the function, and shows its name.
    for (const metadataKey of Reflect.getOwnMetadataKeys(method)) {
      Reflect.defineMetadata(metadataKey, Reflect.getOwnMetadata(metadataKey, method), wrapper);
    }
    descriptor.value = Object.defineProperty(wrapper, 'name', { value: method.name });
  };
}
