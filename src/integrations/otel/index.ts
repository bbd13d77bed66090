import { invalid, LockError } from '../../core/errors.ts';
import type { Name } from '../../core/names.ts';
import { checkFunction, checkOptions } from '../../core/options.ts';
import type { LockEvent } from '../../core/types.ts';
import { messageOf } from '../../util/errors.ts';

type Attributes = Record<string, string>;

/** The part of OpenTelemetry's `Span` that holdfast uses. */
export interface Span {
  setAttribute(key: string, value: string): unknown;
  addEvent(name: string, attributes?: Attributes): unknown;
  setStatus(status: { code: number; message?: string }): unknown;
  end(endTime?: number): void;
}

/** The part of OpenTelemetry's `Tracer` that holdfast uses. */
export interface Tracer {
  startSpan(name: string, options?: { attributes?: Attributes; startTime?: number }): Span;
}

/** The part of OpenTelemetry's `Meter` that holdfast uses. */
export interface Meter {
  createCounter(
    name: string,
    options?: InstrumentOptions,
  ): { add(value: number, attributes?: Attributes): void };
  createHistogram(
    name: string,
    options?: InstrumentOptions,
  ): { record(value: number, attributes?: Attributes): void };
}

/** The options of a counter or a histogram. */
export interface InstrumentOptions {
  description?: string;
  unit?: string;
  advice?: { explicitBucketBoundaries?: number[] };
}

/** Where telemetry goes. Pass a tracer, a meter or both. */
export interface TelemetryOptions {
  /** Records a span for each wait and each hold. */
  tracer?: Tracer;
  /** Records the counters and histograms. */
  meter?: Meter;
  /**
   * Returns a lock's `holdfast.name` label on metrics, or `undefined` for none, which is the default. Each distinct
   * label adds a time series, so map names to a few values: `billing:42` to `billing`.
   */
  nameLabel?: (name: string) => string | undefined;
}

type Listener = (event: LockEvent) => void;

/** `SpanStatusCode.ERROR`. */
const ERROR = 2;
/** In seconds. The SDK's own boundaries suit milliseconds. */
const BUCKETS = [0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 5, 10, 30, 60, 300, 900, 3600];

/**
 * Makes an `onEvent` listener that reports to OpenTelemetry. One listener can serve several `Locks`.
 *
 * ```ts
 * const onEvent = telemetry({ tracer: trace.getTracer('holdfast'), meter: metrics.getMeter('holdfast') });
 * ```
 */
export function telemetry(options: TelemetryOptions): (event: LockEvent) => void {
  const { tracer, meter, nameLabel } = checkOptions(options, ['tracer', 'meter', 'nameLabel']);
  if (!tracer && !meter)
    throw invalid("telemetry needs a tracer or a meter, such as trace.getTracer('holdfast')");
  if (tracer) checkFunction(tracer.startSpan, 'tracer.startSpan');
  if (meter) checkFunction(meter.createCounter, 'meter.createCounter');
  if (nameLabel !== undefined) checkFunction(nameLabel, 'nameLabel');
  const trace = tracer && spans(tracer);
  const measure = meter && metrics(meter, nameLabel);
  return (event) => {
    trace?.(event);
    measure?.(event);
  };
}

function spans(tracer: Tracer): Listener {
  const holds = new Map<number, Span>();
  const start = (name: string, event: LockEvent, startTime?: number): Span =>
    tracer.startSpan(name, {
      attributes: { ...labelsOf(event), 'holdfast.name': textOf(event.name) },
      startTime,
    });
  const end = (span: Span | undefined, event: LockEvent, endTime?: number): void => {
    span?.setAttribute('holdfast.outcome', event.type);
    if ('error' in event) {
      span?.setAttribute('error.type', typeOf(event.error));
      span?.setStatus({ code: ERROR, message: messageOf(event.error) });
    }
    span?.end(endTime);
  };

  return (event) => {
    if ('waitedMs' in event) {
      // Created afterwards, because only a wait's last event is sure to come in its caller's context.
      const now = Date.now();
      end(start('holdfast.wait', event, now - event.waitedMs), event, now);
      if (event.type === 'acquired') holds.set(event.id, start('holdfast.hold', event));
    } else if ('heldMs' in event) {
      end(holds.get(event.id), event);
      holds.delete(event.id);
    } else if (event.type === 'renewal-failed') {
      holds.get(event.id)?.addEvent('holdfast.renewal_failed', { 'error.type': typeOf(event.error) });
    }
  };
}

function metrics(meter: Meter, nameLabel: TelemetryOptions['nameLabel']): Listener {
  const counter = (name: string, description: string) =>
    meter.createCounter(`holdfast.${name}`, { description });
  const histogram = (name: string, description: string) =>
    meter.createHistogram(`holdfast.${name}.duration`, {
      description,
      unit: 's',
      advice: { explicitBucketBoundaries: BUCKETS },
    });
  const counters: Partial<Record<LockEvent['type'], ReturnType<typeof counter>>> = {
    acquired: counter('acquisitions', 'Locks granted'),
    'timed-out': counter('timeouts', 'Waits and tries that ended with the lock still busy'),
    failed: counter('failures', 'Waits that ended in an error or an abort'),
    lost: counter('losses', 'Holds that ended before they were released'),
    retried: counter('retries', 'Requests for a lock that were repeated after a transient error'),
    'renewal-failed': counter('renewal_failures', 'Renewals that got no answer'),
  };
  const releaseFailures = counter('release_failures', 'Releases that the server did not confirm');
  const wait = histogram('wait', 'Time from asking for a lock to the outcome');
  const hold = histogram('hold', 'Time for which a lock was held');
  const release = histogram('release', 'Time taken to release a lock');

  return (event) => {
    const name = nameLabel?.(textOf(event.name));
    const labels = { ...labelsOf(event), ...(name !== undefined && { 'holdfast.name': name }) };
    const withOutcome = { ...labels, 'holdfast.outcome': event.type };
    const isUnconfirmed = event.type === 'lost' && event.error.code === 'UNAVAILABLE';
    (isUnconfirmed ? releaseFailures : counters[event.type])?.add(1, labels);
    if ('waitedMs' in event) wait.record(event.waitedMs / 1000, withOutcome);
    if ('heldMs' in event) hold.record(event.heldMs / 1000, withOutcome);
    if ('releaseMs' in event) release.record(event.releaseMs / 1000, labels);
  };
}

function labelsOf({ backend, mode }: LockEvent): Attributes {
  return { 'holdfast.backend': backend, 'holdfast.mode': mode };
}

function textOf(name: Name): string {
  return typeof name === 'string' ? name : String(name.native);
}

function typeOf(error: unknown): string {
  if (error instanceof LockError) return error.code;
  return error instanceof Error ? error.name : '_OTHER';
}
