// `HoldfastModule` connects at start-up and drains at shutdown. `@Locked` runs a method under a lock.
//   npx tsx nestjs.ts
import { setTimeout as sleep } from 'node:timers/promises';
import { Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { HoldfastModule, Locked } from 'holdfast/nestjs';

@Injectable()
class AccountsService {
  private balance = 100;

  @Locked((account: number) => `account:${account}`)
  async withdraw(account: number, amount: number): Promise<string> {
    if (this.balance < amount) return `refused ${amount}: only ${this.balance} left`;
    await sleep(50); // Your payment.
    this.balance -= amount;
    return `paid ${amount} from account ${account}`;
  }
}

@Module({
  imports: [HoldfastModule.forRoot({ url: process.env.HOLDFAST_URL ?? 'file:' })],
  providers: [AccountsService],
})
class AppModule {}

const app = await NestFactory.createApplicationContext(AppModule, { logger: ['error'] });
app.enableShutdownHooks();

const accounts = app.get(AccountsService);
for (const outcome of await Promise.all([accounts.withdraw(42, 70), accounts.withdraw(42, 70)])) {
  console.log(outcome);
}
await app.close();
