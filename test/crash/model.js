// What each sector of a volume may hold, by the cache's promises. Overlapping writes land in the order of their calls,
// so a sector's history is a list, and each promise is a floor in it.

const SECTOR = 512;
const ZEROES = 0;
/** After a trim, a sector may hold anything that it ever held. */
const TRIMMED = -1;
let lastStamp = 0;

export class Model {
  /** By sector: `stamps` of every write tried, the last `answered` one, and the last one that is `durable`. */
  sectors = new Map();
  /** Writes go straight to an array whose flushes can fail, so only the flushed ones are promised. */
  mayDropUnflushed = false;

  constructor(name) {
    this.name = name;
  }

  /** Gives the write's bytes, and `answered(fua)` to call if it succeeds. One that fails may or may not have landed. */
  beginWrite(offset, length, zeroes) {
    const stamp = zeroes ? ZEROES : (lastStamp = (lastStamp % 2 ** 30) + 1);
    const words = new Int32Array(length / 4);
    const places = this.each(offset, length, (sector, index) => {
      if (!zeroes) words.fill(stamp, index * 128, (index + 1) * 128).fill(sector.tag, index * 128, index * 128 + 1);
      return [sector, sector.stamps.push(stamp) - 1];
    });
    const answered = (fua) => {
      for (const [sector, place] of places) {
        sector.answered = Math.max(sector.answered, place);
        if (fua) sector.durable = Math.max(sector.durable, place);
      }
    };
    return { data: new Uint8Array(words.buffer), answered };
  }

  trim(offset, length) {
    this.each(offset, length, (sector) => sector.stamps.push(TRIMMED));
  }

  /** Gives the function to call if the flush succeeds. */
  beginFlush() {
    const floors = [...this.sectors.values()].map((sector) => [sector, sector.answered]);
    return () => floors.forEach(([sector, floor]) => (sector.durable = Math.max(sector.durable, floor)));
  }

  /** Gives the function that checks what was read. With `settle`, that is from then on all the sector may hold. */
  beginRead(offset, length, what = 'a read') {
    const floors = this.each(offset, length, (sector) => [
      sector,
      this.mayDropUnflushed ? sector.durable : sector.answered,
    ]);
    return (bytes, settle = false) => {
      const words = new Int32Array(bytes.buffer, bytes.byteOffset, bytes.length / 4);
      floors.slice(0, bytes.length / SECTOR).forEach(([sector, floor], index) => {
        const stamp = stampOf(words.subarray(index * 128, (index + 1) * 128), sector.tag);
        const place = sector.stamps.lastIndexOf(stamp);
        if (sector.stamps.lastIndexOf(TRIMMED) >= floor && !Number.isNaN(stamp)) return;
        if (place < floor) {
          const age = place < 0 ? 'bytes that were never written there' : `write ${place}, older than write ${floor}`;
          throw new Error(`${what} of ${this.name} at byte ${offset + index * SECTOR} found ${age}`);
        }
        if (settle) Object.assign(sector, { stamps: [stamp], answered: 0, durable: 0 });
      });
    };
  }

  powerWasCut() {
    for (const sector of this.sectors.values()) sector.answered = sector.durable;
  }

  each(offset, length, visit) {
    return Array.from({ length: length / SECTOR }, (_, index) => {
      const number = offset / SECTOR + index;
      if (!this.sectors.has(number)) {
        this.sectors.set(number, { tag: (number % 1_000_003) + 1, stamps: [ZEROES], answered: 0, durable: 0 });
      }
      return visit(this.sectors.get(number), index);
    });
  }
}

function stampOf(words, tag) {
  const stamp = words[1];
  for (let index = 2; index < words.length; index++) if (words[index] !== stamp) return NaN;
  return words[0] === (stamp === ZEROES ? 0 : tag) ? stamp : NaN;
}
