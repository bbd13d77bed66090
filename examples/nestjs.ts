// `Locks` is a class, so it is its own injection token. Nest connects at start-up and closes at shutdown.
//   npx tsx nestjs.ts
import { setTimeout as sleep } from 'node:timers/promises';
import { Global, Inject, Injectable, Module, type OnApplicationShutdown } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { connect, Locks } from 'holdfast';

@Global()
@Module({
  providers: [{ provide: Locks, useFactory: () => connect(process.env.HOLDFAST_URL ?? 'file:') }],
  exports: [Locks],
})
class LocksModule implements OnApplicationShutdown {
  // With `emitDecoratorMetadata`, which tsx lacks, the type alone is enough and `@Inject` can go.
  constructor(@Inject(Locks) private readonly locks: Locks) {}

  async onApplicationShutdown(): Promise<void> {
    await this.locks.close();
    console.log('locks closed');
  }
}

@Injectable()
class AccountsService {
  private balance = 100;

  constructor(@Inject(Locks) private readonly locks: Locks) {}

  withdraw(account: number, amount: number): Promise<string> {
    return this.locks.mutex(`account:${account}`).run(async ({ signal }) => {
      if (this.balance < amount) return `refused ${amount}: only ${this.balance} left`;
      await sleep(50, undefined, { signal }); // Your payment.
      this.balance -= amount;
      return `paid ${amount}`;
    });
  }
}

@Module({ imports: [LocksModule], providers: [AccountsService] })
class AppModule {}

const app = await NestFactory.createApplicationContext(AppModule, { logger: ['error'] });
app.enableShutdownHooks();

const accounts = app.get(AccountsService);
for (const outcome of await Promise.all([accounts.withdraw(42, 70), accounts.withdraw(42, 70)])) {
  console.log(outcome);
}
await app.close();
