import fc from 'fast-check';
import { expect, it } from 'vitest';
import { Line } from '../../src/base/line.js';

it('a line keeps the order of arrival, whoever leaves it and however often', () => {
  fc.assert(
    fc.property(fc.array(fc.option(fc.nat(20)), { maxLength: 60 }), (leavers) => {
      const [line, places, expected] = [new Line(), [], new Set()];
      for (const leaver of leavers) {
        if (leaver === null || leaver >= places.length) expected.add(places.push(line.join(places.length)) - 1);
        else expect(line.leave(places[leaver])).toBe(expected.delete(leaver));
        const items = [];
        for (let place = line.first; place; place = place.behind) items.push(place.item);
        expect(items).toEqual([...expected]);
      }
    }),
    { seed: 1 },
  );
});
