/** The bytes of heap that survive a full collection. */
export function liveHeap(): number {
  gc();
  return process.memoryUsage().heapUsed;
}
