import { Random } from '../../src/base/random.js';

const SECTOR = 512;
const WRITERS = 8;
const MAX_SECTORS = 96;

/** Writes at random from several writers, and knows what each sector may hold however the server ends. */
export class Ledger {
  answers = 0;

  constructor(sizeBytes, seed) {
    this.sectors = sizeBytes / SECTOR;
    this.random = new Random(seed);
    /** The generation of the last answered write of each sector, and of the last one sent. */
    this.answered = new Uint32Array(this.sectors);
    this.sent = new Uint32Array(this.sectors);
    this.generation = 0;
  }

  /** Writes through the hosts until each fails or `isDone()`. Writers share pages at their borders, never a sector. */
  load(hosts, isDone = () => false) {
    const share = Math.floor((this.sectors - 1) / WRITERS);
    const writer = async (_, index) => {
      const host = hosts[index % hosts.length];
      while (!isDone()) {
        const count = 1 + this.random.below(this.random.chance(0.7) ? 8 : MAX_SECTORS);
        const first =
          index * share + this.random.below((this.random.chance(0.3) ? 2 * MAX_SECTORS : share) - count + 1);
        const generation = this.random.chance(0.03) ? 0 : ++this.generation;
        const options = { fua: this.random.chance(0.02) };
        this.sent.fill(generation, first, first + count);
        if (generation === 0) await host.writeZeroes(first * SECTOR, count * SECTOR, options);
        else await host.write(first * SECTOR, stamped(first, count, generation), options);
        this.answered.fill(generation, first, first + count);
        this.answers++;
      }
    };
    return Promise.allSettled(Array.from({ length: WRITERS }, writer));
  }

  /** The sectors that hold neither their last answered write nor one in flight. What it finds counts from then on. */
  audit(image) {
    const words = new Uint32Array(image.buffer, image.byteOffset, image.length / 4);
    const faults = [];
    for (let sector = 0; sector < this.sectors; sector++) {
      const at = (sector * SECTOR) / 4;
      const found = words[at];
      let good = found === this.answered[sector] || found === this.sent[sector];
      for (let word = 1; word < SECTOR / 4; word++) good &&= words[at + word] === wordOf(sector, found);
      if (!good && faults.length < 10) faults.push({ sector, found, answered: this.answered[sector] });
      this.answered[sector] = this.sent[sector] = found;
    }
    return faults;
  }
}

const wordOf = (sector, generation) => (generation === 0 ? 0 : (Math.imul(generation, 0x9e3779b1) + sector) >>> 0);

function stamped(first, count, generation) {
  const words = new Uint32Array((count * SECTOR) / 4);
  for (let index = 0; index < count; index++) {
    words.fill(wordOf(first + index, generation), (index * SECTOR) / 4, ((index + 1) * SECTOR) / 4);
    words[(index * SECTOR) / 4] = generation;
  }
  return new Uint8Array(words.buffer);
}
