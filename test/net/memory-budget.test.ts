import { expect, it, onTestFinished, vi } from 'vitest';
import { BufferPool, MAX_IDLE_BYTES } from '../../src/base/buffer-pool.js';
import { native } from '../../src/linux/native.js';
import { MemoryBudget, MemoryShare } from '../../src/net/memory-budget.js';

const MIB = 2 ** 20;
const TIMEOUT_MS = 15_000;

/** Wants 32 MiB. A stalled one keeps them for ever; a healthy one pauses for `pauseMs` and then takes 100 ms more. */
function client(budget, { stalled = false, pauseMs = 0 } = {}) {
  const state = { grantedAtMs: undefined, evicted: false };
  const ask = () => {
    if (state.grantedAtMs !== undefined || !share.growTo(32 * MIB)) return;
    state.grantedAtMs = Date.now();
    if (!stalled) setTimeout(() => share.shrinkTo(0), pauseMs + 100);
  };
  const share = new MemoryShare(budget, {
    onMemoryFreed: () => void setTimeout(ask),
    isStalled: () => state.grantedAtMs !== undefined && (stalled || Date.now() < state.grantedAtMs + pauseMs),
    evict() {
      state.evicted = true;
      share.close();
      share.shrinkTo(0);
    },
  });
  ask();
  return state;
}

function budgetOf(sharedBytes) {
  vi.useFakeTimers({ now: 0 });
  onTestFinished(() => void vi.useRealTimers());
  return new MemoryBudget({ sharedBytes, stallTimeoutMs: TIMEOUT_MS });
}

it.each([
  [127, 128],
  [127, 32],
  [127, 512],
  [4, 128],
  [9, 128],
])('keeps a healthy client behind %i stalled ones for at most one timeout (%i MiB)', (count, mebibytes) => {
  const budget = budgetOf(mebibytes * MIB);
  for (let index = 0; index < count; index++) client(budget, { stalled: true });
  const healthy = client(budget);
  expect(healthy.grantedAtMs).toBeUndefined();
  vi.advanceTimersByTime(2 * TIMEOUT_MS);
  expect(healthy.grantedAtMs).toBeLessThanOrEqual(TIMEOUT_MS);
  expect(healthy.evicted).toBe(false);
});

it('evicts nobody from a long line of clients that each pause for seconds', () => {
  const budget = budgetOf(128 * MIB);
  const clients = Array.from({ length: 127 }, () => client(budget, { pauseMs: 5000 }));
  vi.advanceTimersByTime(200_000);
  expect(clients.filter(({ evicted, grantedAtMs }) => evicted || grantedAtMs === undefined)).toEqual([]);
});

it('frees at once the buffers that the pool does not keep', () => {
  const pool = new BufferPool(native().releaseMemory);
  const buffers = Array.from({ length: 4 }, () => pool.take(32 * MIB).fill(1));
  for (const buffer of buffers) pool.give(buffer);
  // Pages that went back to the system read as zeroes.
  expect(buffers.filter((buffer) => buffer[16 * MIB] === 1).length * 32 * MIB).toBe(MAX_IDLE_BYTES);
});
