import assert from 'node:assert/strict';
import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import { createRequire } from 'node:module';
import { test } from 'node:test';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import {
  BasicTracerProvider,
  InMemorySpanExporter,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-base';
import { connect, LockError } from '../../src/index.ts';
import { type TelemetryOptions, telemetry } from '../../src/integrations/otel/index.ts';

// The copy of the API that the SDK uses.
const { context, ROOT_CONTEXT, SpanStatusCode, trace } = createRequire(import.meta.url)('@opentelemetry/api');

class Reader extends MetricReader {
  async onForceFlush() {}
  async onShutdown() {}
}

async function observed(t, options: TelemetryOptions = {}) {
  const exporter = new InMemorySpanExporter();
  const spanProcessors = [new SimpleSpanProcessor(exporter)];
  const tracer = new BasicTracerProvider({ spanProcessors }).getTracer('holdfast');
  const reader = new Reader();
  const meter = new MeterProvider({ readers: [reader] }).getMeter('holdfast');
  const onEvent = telemetry({ tracer, meter, ...options });
  const locks = await connect('memory:', { onEvent });
  t.after(() => locks.close());
  async function points(name: string) {
    const { metrics } = (await reader.collect()).resourceMetrics.scopeMetrics[0];
    return metrics.find(({ descriptor }) => descriptor.name === `holdfast.${name}`)?.dataPoints ?? [];
  }
  return { locks, onEvent, tracer, points, spans: () => exporter.getFinishedSpans() };
}

const LABELS = { 'holdfast.backend': 'memory', 'holdfast.mode': 'exclusive' };
const outcomeOf = ({ attributes }) => attributes['holdfast.outcome'];

test('a wait and a hold each get a span', async (t) => {
  const { locks, spans } = await observed(t);
  await locks.mutex('billing:42').run(() => assert.equal(spans().length, 1));
  const named = { ...LABELS, 'holdfast.name': 'billing:42' };
  assert.deepEqual(
    spans().map(({ name, attributes, status }) => [name, attributes, status.code]),
    [
      ['holdfast.wait', { ...named, 'holdfast.outcome': 'acquired' }, SpanStatusCode.UNSET],
      ['holdfast.hold', { ...named, 'holdfast.outcome': 'released' }, SpanStatusCode.UNSET],
    ],
  );
});

test("spans are children of their own caller's span, also after a wait", async (t) => {
  const storage = new AsyncLocalStorage();
  context.setGlobalContextManager({
    active: () => storage.getStore() ?? ROOT_CONTEXT,
    with: (active, fn) => storage.run(active, fn),
    disable: () => storage.disable(),
  });
  t.after(() => context.disable());
  const { locks, tracer, spans } = await observed(t);
  const callers = [tracer.startSpan('first'), tracer.startSpan('second')];
  await Promise.all(
    callers.map((span) =>
      context.with(trace.setSpan(ROOT_CONTEXT, span), () => locks.mutex('x').run(() => {})),
    ),
  );
  for (const caller of callers) {
    const children = spans().filter((span) => span.parentSpanContext?.spanId === caller.spanContext().spanId);
    assert.deepEqual(
      children.map(({ name }) => name),
      ['holdfast.wait', 'holdfast.hold'],
    );
  }
});

test('a timeout, an abort and a loss are counted, and only the last two are errors', async (t) => {
  const { locks, spans, points } = await observed(t);
  const held = await locks.mutex('x').acquire();
  await assert.rejects(locks.mutex('x').acquire({ timeout: 50 }), { code: 'TIMEOUT' });
  const stop = new AbortController();
  const quitter = locks.mutex('x').acquire({ signal: stop.signal });
  stop.abort();
  await assert.rejects(quitter, { name: 'AbortError' });
  await Promise.all([once(held.signal, 'abort'), locks.forceRelease('x')]);

  assert.deepEqual(
    spans().map((span) => [outcomeOf(span), span.status.code, span.attributes['error.type']]),
    [
      ['acquired', SpanStatusCode.UNSET, undefined],
      ['timed-out', SpanStatusCode.UNSET, undefined],
      ['failed', SpanStatusCode.ERROR, 'AbortError'],
      ['lost', SpanStatusCode.ERROR, 'LOST'],
    ],
  );
  const [seconds, nanoseconds] = spans()[1].duration;
  assert.ok(seconds * 1e3 + nanoseconds / 1e6 >= 49, 'the span covers the whole wait');
  for (const counter of ['acquisitions', 'timeouts', 'failures', 'losses']) {
    assert.deepEqual(
      (await points(counter)).map(({ value, attributes }) => [value, attributes]),
      [[1, LABELS]],
    );
  }
  assert.deepEqual((await points('wait.duration')).map(outcomeOf), ['acquired', 'timed-out', 'failed']);
  assert.deepEqual((await points('hold.duration')).map(outcomeOf), ['lost']);
});

test('times are in seconds, and retries and failed renewals are reported', async (t) => {
  const { onEvent, spans, points } = await observed(t);
  const subject = { id: 0, backend: 'memory', name: { native: 7n }, mode: 'exclusive' } as const;
  const error = new LockError('UNAVAILABLE', 'no answer');
  onEvent({ ...subject, type: 'retried', error });
  onEvent({ ...subject, type: 'acquired', waitedMs: 1500 });
  onEvent({ ...subject, type: 'renewal-failed', error });
  onEvent({ ...subject, type: 'released', heldMs: 20_000, releaseMs: 4 });

  const value = async (name: string) => (await points(name))[0].value;
  assert.deepEqual([await value('retries'), await value('renewal_failures')], [1, 1]);
  assert.equal((await value('wait.duration')).sum, 1.5);
  assert.equal((await value('hold.duration')).sum, 20);
  assert.equal((await value('release.duration')).sum, 0.004);
  const [, hold] = spans();
  assert.equal(hold.attributes['holdfast.name'], '7');
  assert.deepEqual(
    hold.events.map(({ name, attributes }) => [name, attributes]),
    [['holdfast.renewal_failed', { 'error.type': 'UNAVAILABLE' }]],
  );
});

test('names reach metrics only through nameLabel', async (t) => {
  for (const [nameLabel, labels] of [
    [undefined, LABELS],
    [(name) => name.split(':')[0], { ...LABELS, 'holdfast.name': 'billing' }],
  ]) {
    const { locks, points } = await observed(t, { nameLabel });
    for (const name of ['billing:1', 'billing:2']) await locks.mutex(name).run(() => {});
    assert.deepEqual(
      (await points('acquisitions')).map(({ value, attributes }) => [value, attributes]),
      [[2, labels]],
    );
  }
});

test('bad options are refused', () => {
  for (const [options, message] of [
    [undefined, /needs a tracer or a meter/],
    [{ tracer: trace }, /tracer.startSpan must be a function/],
    [{ meters: {} }, /did you mean "meter"/],
    [{ tracer: trace.getTracer('x'), nameLabel: true }, /nameLabel must be a function/],
  ]) {
    assert.throws(() => telemetry(options), { code: 'INVALID', message });
  }
});
