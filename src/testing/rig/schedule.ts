/**
 * Cases that keep the processor busy go before those that wait on a lease, which they could starve.
 * Lanes of one stage run side by side.
 */
const LANES = {
  busy: { stage: 1, width: 4 },
  waiting: { stage: 2, width: 8 },
  process: { stage: 2, width: 2 },
  alone: { stage: 3, width: 1 },
  // Last, since a server can be slow for a while after it has restarted.
  restart: { stage: 4, width: 1 },
};

export type Lane = keyof typeof LANES;

interface Job {
  lane: Lane;
  start(): void;
}

/** Decides which cases run together, so that a test runner may start them all at once. */
export class Schedule {
  readonly #waiting = new Set<Job>();
  readonly #running = new Set<Job>();
  readonly #share: number;

  /** A slow server gets fewer cases at once, because their polling would delay renewals. */
  constructor(isSlow = false) {
    this.#share = isSlow ? 0.5 : 1;
  }

  async run(lane: Lane, work: () => Promise<void>): Promise<void> {
    const job = { lane } as Job;
    await new Promise<void>((start) => {
      this.#waiting.add(Object.assign(job, { start }));
      setImmediate(() => this.#advance());
    });
    try {
      await work();
    } finally {
      this.#running.delete(job);
      this.#advance();
    }
  }

  #advance(): void {
    const deciding = this.#running.size > 0 ? this.#running : this.#waiting;
    const stage = Math.min(...[...deciding].map(({ lane }) => LANES[lane].stage));
    for (const job of this.#waiting) {
      const inLane = [...this.#running].filter(({ lane }) => lane === job.lane).length;
      if (LANES[job.lane].stage !== stage || inLane >= LANES[job.lane].width * this.#share) continue;
      this.#waiting.delete(job);
      this.#running.add(job);
      job.start();
    }
  }
}
