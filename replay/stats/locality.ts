/** Recency and frequency, as in section II of the Hibachi paper. */
import { PAGE_BYTES } from '../../src/block/page.js';
import { READ, WRITE } from '../trace/trace.js';
import { grown, PageIds } from './page-ids.js';
import type { DistanceBin, FrequencyPoint, MissRatioPoint, TraceStats } from './result.js';
import { FIRST_ACCESS, ReuseStack } from './reuse-stack.js';

/** Counts are kept on a scale with four steps to each doubling. */
const STEPS = 4;
const BINS = 32 * STEPS;
const MAX_COUNT = 2 ** 32 - 1;

function binOf(value: number): number {
  if (value < 2 * STEPS) return value;
  const shift = 29 - Math.clz32(value);
  return shift * STEPS + (value >>> shift);
}

function binStart(bin: number): number {
  return bin < 2 * STEPS ? bin : (STEPS + (bin % STEPS)) * 2 ** (Math.floor(bin / STEPS) - 1);
}

function sum(values: Float64Array, from = 0, to = values.length): number {
  return values.subarray(from, to).reduce((total, value) => total + value, 0);
}

type LocalityStats = Pick<
  TraceStats,
  | 'pageReads'
  | 'pageWrites'
  | 'uniquePages'
  | 'uniquePagesRead'
  | 'uniquePagesWritten'
  | 'distances'
  | 'frequency'
  | 'missRatios'
>;

export class Locality {
  private readonly ids = new PageIds();
  private readonly stack = new ReuseStack();
  private lastKinds = new Uint8Array(0);
  /** At `2 × id + kind`. */
  private counts = new Uint32Array(0);
  /** At `2 × kind + previous kind`. */
  private readonly distances = Array.from({ length: 4 }, () => new Float64Array(BINS));
  /** By kind. */
  private readonly accesses = new Float64Array(2);
  private readonly uniquePages = new Float64Array(2);

  /** `kind` is READ or WRITE. */
  access(key: number, kind: number): void {
    const id = this.ids.idOf(key);
    if (id === this.lastKinds.length) {
      this.lastKinds = grown(this.lastKinds, this.ids.capacity);
      this.counts = grown(this.counts, 2 * this.ids.capacity);
    }
    const distance = this.stack.access(id);
    if (distance !== FIRST_ACCESS) this.distances[2 * kind + this.lastKinds[id]][binOf(distance)]++;
    this.lastKinds[id] = kind;
    this.accesses[kind]++;
    const count = this.counts[2 * id + kind];
    if (count === 0) this.uniquePages[kind]++;
    if (count < MAX_COUNT) this.counts[2 * id + kind] = count + 1;
  }

  result(): LocalityStats {
    const { counts } = this;
    return {
      pageReads: this.accesses[READ],
      pageWrites: this.accesses[WRITE],
      uniquePages: this.ids.size,
      uniquePagesRead: this.uniquePages[READ],
      uniquePagesWritten: this.uniquePages[WRITE],
      distances: {
        readAfterRead: this.histogram(READ, READ),
        writeAfterWrite: this.histogram(WRITE, WRITE),
        readAfterWrite: this.histogram(READ, WRITE),
        writeAfterRead: this.histogram(WRITE, READ),
      },
      frequency: {
        all: this.frequencies((id) => counts[2 * id + READ] + counts[2 * id + WRITE]),
        reads: this.frequencies((id) => counts[2 * id + READ]),
        writes: this.frequencies((id) => counts[2 * id + WRITE]),
      },
      missRatios: this.missRatios(),
    };
  }

  private histogram(kind: number, previousKind: number): DistanceBin[] {
    const bins: DistanceBin[] = [];
    for (let from = 0, end = 1; from < this.ids.size; from = end, end *= 2) {
      const accesses = sum(this.distances[2 * kind + previousKind], binOf(from), binOf(end));
      bins.push({ fromPages: from, toPages: end - 1, accesses });
    }
    return bins;
  }

  private frequencies(countOf: (id: number) => number): FrequencyPoint[] {
    const [pages, accesses] = [new Float64Array(BINS), new Float64Array(BINS)];
    for (let id = 0; id < this.ids.size; id++) {
      const bin = binOf(Math.min(countOf(id), MAX_COUNT));
      pages[bin]++;
      accesses[bin] += countOf(id);
    }
    const points: FrequencyPoint[] = [];
    for (let bin = 1; sum(pages, bin) > 0; bin++) {
      const [pageShare, accessShare] = [pages, accesses].map((values) => sum(values, bin) / sum(values, 1));
      points.push({ atLeast: binStart(bin), pageShare, accessShare });
    }
    return points;
  }

  /** LRU hits exactly when fewer pages came between than it holds. The last point holds every page. */
  private missRatios(): MissRatioPoint[] {
    const [reads, writes] = this.accesses;
    const points: MissRatioPoint[] = [];
    for (let bin = 1; binStart(bin - 1) < this.ids.size; bin++) {
      const [readMisses, writeMisses] = [READ, WRITE].map(
        (kind) =>
          this.accesses[kind] - sum(this.distances[2 * kind], 0, bin) - sum(this.distances[2 * kind + 1], 0, bin),
      );
      points.push({
        cacheBytes: binStart(bin) * PAGE_BYTES,
        all: (readMisses + writeMisses) / (reads + writes),
        reads: reads > 0 ? readMisses / reads : null,
        writes: writes > 0 ? writeMisses / writes : null,
      });
    }
    return points;
  }
}
