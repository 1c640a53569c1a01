import { afterEach, beforeEach, expect, it, vi } from 'vitest';
import { BusyPoll } from '../../src/net/busy-poll.js';

let due, nowMs, poll;

beforeEach(() => {
  [due, nowMs, poll] = [[], 0, new BusyPoll(() => nowMs)];
  vi.stubGlobal('setImmediate', (callback) => due.push(callback));
});
afterEach(() => vi.unstubAllGlobals());

/** Sends a reply, and gives the microseconds that the loop stays awake while the host thinks. */
function awakeUs(thinkUs) {
  const sentMs = nowMs;
  poll.expectInput();
  let spentUs = 0;
  while (due.length > 0 && spentUs < thinkUs) {
    nowMs = sentMs + (spentUs += 8) / 1000;
    expect(due).toHaveLength(1);
    due.pop()();
  }
  nowMs = sentMs + thinkUs / 1000;
  poll.received();
  return spentUs;
}

it('stays awake for a host that has been prompt', () => {
  expect([40, 40, 80].map(awakeUs)).toEqual([0, 40, 80]);
});

it('gives up on a host that pauses, until it is prompt again', () => {
  expect([40, 5000, 5000, 40, 40].map(awakeUs)).toEqual([0, 104, 0, 0, 40]);
});

it('sleeps while a request waits for the device', () => {
  [40, 40].forEach(awakeUs);
  due.pop()();
  expect(due).toEqual([]);
});
