// @nestjs/schedule does not pass a method its job, so the schedule is found from the method's metadata.
// The package is not imported: an application that schedules nothing need not install it.
import type { ModulesContainer } from '@nestjs/core';
import { invalid } from '../../core/errors.ts';
import { type CronJob, cronSchedule, periodicSchedule, type Schedule } from '../cron/ticks.ts';

interface CronTime {
  readonly timeZone?: string;
  readonly utcOffset?: number;
}

interface SchedulerRegistry {
  getCronJobs(): Map<string, CronJob & { cronTime: CronTime & { source: unknown } }>;
}

/** The schedule that `@Cron` or `@Interval` gave this method. */
export function scheduleOfMethod(method: object, modules: ModulesContainer): Schedule {
  const interval: { timeout: number } | undefined = Reflect.getMetadata('SCHEDULE_INTERVAL_OPTIONS', method);
  if (interval) return periodicSchedule(interval.timeout);

  const cron: (CronTime & { cronTime: unknown; name?: string }) | undefined = Reflect.getMetadata(
    'SCHEDULE_CRON_OPTIONS',
    method,
  );
  if (!cron) throw invalid('@OncePerTick needs @Cron or @Interval on the same method');
  // A date in place of an expression fires once.
  if (typeof cron.cronTime !== 'string') return () => undefined;

  const jobs = registryIn(modules)?.getCronJobs();
  // An unnamed job has a random name, but any job with the same expression and zone has the same schedule.
  const job = cron.name
    ? jobs?.get(cron.name)
    : [...(jobs?.values() ?? [])].find(
        ({ cronTime }) => cronTime.source === cron.cronTime && zoneOf(cronTime) === zoneOf(cron),
      );
  if (!job) throw invalid('@OncePerTick found no such job running: import ScheduleModule.forRoot()');
  return cronSchedule(job);
}

function registryIn(modules: ModulesContainer): SchedulerRegistry | undefined {
  return [...modules.values()]
    .flatMap(({ providers }) => [...providers.values()])
    .find(({ name }) => name === 'SchedulerRegistry')?.instance as SchedulerRegistry | undefined;
}

function zoneOf({ timeZone, utcOffset }: CronTime): string | number {
  return utcOffset ?? timeZone ?? Intl.DateTimeFormat().resolvedOptions().timeZone;
}
