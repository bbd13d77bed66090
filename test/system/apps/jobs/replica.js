// node replica.js MODULE: one replica of a guide's program, whose clock is SKEW_MS ahead.
const skewMs = Number(process.env.SKEW_MS ?? 0);

const { now } = Date;
globalThis.Date = class extends Date {
  constructor(...args) {
    super(...(args.length > 0 ? args : [Date.now()]));
  }
  static now() {
    return now() + skewMs;
  }
};

console.log(`starting at ${Date.now()}`);
const { AppModule } = await import(process.argv[2]);
if (AppModule) {
  const { NestFactory } = await import('@nestjs/core');
  const app = await NestFactory.create(AppModule, { logger: ['error'] });
  await app.enableShutdownHooks().listen(0, '127.0.0.1');
  console.log(`listening at ${await app.getUrl()}`);
}
