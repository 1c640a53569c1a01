import { expect, it, vi } from 'vitest';
import { pageKey, PAGES_PER_VOLUME } from '../../src/block/page.js';
import { Random } from '../../src/base/random.js';
import { MAX_VOLUMES } from '../../src/store/store.js';
import { NO_SLOT, SlotState, SlotTable } from '../../src/store/space/slot-table.js';

const PAGES = [0, 1, 7, 8, 2 ** 31 - 1, 2 ** 31, 2 ** 32 - 1, 2 ** 32, 2 ** 32 + 1, PAGES_PER_VOLUME - 1];
const KEYS = [0, 1, MAX_VOLUMES - 1].flatMap((volume) => PAGES.map((page) => pageKey(volume, page)));

it.each([1, 2, 3])('indexes keys of every width as a map does (seed %i)', (seed) => {
  const [random, slots, model] = [new Random(seed), new SlotTable(16), new Map()];
  for (let step = 0; step < 500; step++) {
    const [slot, key] = [random.below(slots.count), random.pick(KEYS)];
    if (slots.stateOf(slot) === SlotState.Clean) {
      slots.unindex(slot);
      slots.move(slot, SlotState.Free);
      expect(model.delete(slots.keyOf(slot))).toBe(true);
    } else if (!model.has(key)) {
      slots.setKey(slot, key);
      slots.index(slot);
      slots.move(slot, SlotState.Clean);
      model.set(key, slot);
    }
    expect(KEYS.map((each) => slots.find(each))).toEqual(KEYS.map((each) => model.get(each) ?? NO_SLOT));
  }
});

it('stops the process rather than free a slot that has a header', () => {
  const later = vi.spyOn(globalThis, 'queueMicrotask').mockImplementationOnce(() => undefined);
  const slots = new SlotTable(1);
  for (const state of [SlotState.Filling, SlotState.Held]) slots.move(0, state);
  expect(() => slots.move(0, SlotState.Free)).toThrow('a slot never goes from Held to Free');
  expect(later.mock.calls[0][0]).toThrow('internal error');
  expect(slots.stateOf(0)).toBe(SlotState.Held);
  later.mockRestore();
});
