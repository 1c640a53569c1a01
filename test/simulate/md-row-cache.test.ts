import { expect, it } from 'vitest';
import { ArrayModel } from '../../replay/model/array-model.js';
import { pageKey } from '../../src/block/page.js';

/** The pages that each of a series of one-page writes makes md read, on the paper's array. */
function pagesRead(keys) {
  const model = new ArrayModel();
  return keys.map((key) => {
    const before = model.cost.memberReadSectors;
    model.write(key, 1);
    return (model.cost.memberReadSectors - before) / 8;
  });
}

it('reads nothing again that md still has of a row', () => {
  expect(pagesRead([0, 0, 128, 256, 384, 512])).toEqual([2, 0, 1, 1, 1, 0]);
});

it('forgets a row once enough others were written, and keeps volumes apart', () => {
  const others = Array.from({ length: 256 }, (_, row) => (2 + Math.floor(row / 128)) * 640 + (row % 128));
  expect(pagesRead([0, ...others, 0]).at(-1)).toBe(2);
  expect(pagesRead([0, pageKey(1, 0), 0])).toEqual([2, 2, 0]);
});
