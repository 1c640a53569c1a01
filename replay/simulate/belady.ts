/**
 * Belady's rule: with the future known, keep the pages that will be read soonest. No cache of the same size that fetches
 * only what hosts ask for has more read hits. It holds nothing dirty, so that all of its room serves reads.
 */
import { HibachiError } from '../../src/base/errors.js';
import { pageAfter, pageAt, pageKey } from '../../src/block/page.js';
import { DRAM, NO_ENTRY, NVRAM, zeroCounters } from '../../src/policy/contract/policy.js';
import type { Policy, PolicyDefinition, PolicyGauges, PolicyOptions, Tier } from '../../src/policy/contract/policy.js';
import { PageTable } from '../../src/policy/structures/page-table.js';
import { grown, PageIds } from '../stats/page-ids.js';
import { READ, WRITE, type Trace } from '../trace/trace.js';

const MAX_ACCESSES = 2 ** 29;
/** The page is not used again, or is overwritten first. */
const NEVER = 0;

/** It can run only as `beladyOn` a trace. */
export const BELADY: PolicyDefinition = {
  name: 'belady',
  summary: 'Knows the future: the most read hits that a cache with no read-ahead can have',
  settings: {},
  simulatorOnly: true,
  create() {
    throw new HibachiError('belady has to read the trace first');
  },
};

export function isBound(run: { readonly policy: string }): boolean {
  return run.policy === BELADY.name;
}

/** Reads the whole trace, and keeps four bytes for each page access. */
export async function beladyOn(trace: Trace): Promise<PolicyDefinition> {
  const ids = new PageIds();
  /** By page: the number of its latest access, from 1. */
  let latest = new Int32Array(ids.capacity);
  let nextReads = new Int32Array(1024);
  let accesses = 0;
  for await (const { count, kinds, devices, offsetsBytes, lengthsBytes } of trace.batches()) {
    for (let index = 0; index < count; index++) {
      if (kinds[index] !== READ && kinds[index] !== WRITE) continue;
      const endPage = pageAfter(offsetsBytes[index] + lengthsBytes[index]);
      for (let page = pageAt(offsetsBytes[index]); page < endPage; page++) {
        if (++accesses === MAX_ACCESSES) {
          throw new HibachiError(`belady takes under ${MAX_ACCESSES} page accesses: use --limit or --until`);
        }
        if (accesses === nextReads.length) nextReads = grown(nextReads, 2 * accesses);
        const id = ids.idOf(pageKey(devices[index], page));
        if (id === latest.length) latest = grown(latest, ids.capacity);
        if (kinds[index] === READ) nextReads[latest[id]] = accesses;
        latest[id] = accesses;
      }
    }
  }
  return { ...BELADY, create: (options) => new Belady(options, nextReads) };
}

class Belady implements Policy {
  readonly entryLimit: number;
  readonly counters = zeroCounters();
  private readonly table: PageTable;
  /** By entry. */
  private readonly dueAt: Int32Array;
  private readonly places: Int32Array;
  /** Of entries, with the one that is read last on top. */
  private readonly heap: Int32Array;
  private accesses = 0;

  /** `nextReads` has, for each access by its number, the number of the read that uses the page next. */
  constructor(
    private readonly options: PolicyOptions,
    private readonly nextReads: Int32Array,
  ) {
    this.entryLimit = options.dramPages + options.nvramPages + 1;
    this.table = new PageTable(this.entryLimit);
    this.dueAt = new Int32Array(this.entryLimit);
    this.places = new Int32Array(this.entryLimit);
    this.heap = new Int32Array(this.entryLimit);
  }

  gauges(): PolicyGauges {
    return { cleanPages: this.table.size, dirtyPages: 0, obp: 0 };
  }

  read(key: number): number {
    const entry = this.find(key);
    this.counters.pageReads++;
    if (entry !== NO_ENTRY) {
      this.counters.readHits++;
      this.counters[this.tierOf(entry) === DRAM ? 'dramReadHits' : 'nvramReadHits']++;
    }
    return this.keep(key, entry);
  }

  write(key: number): number {
    const entry = this.find(key);
    this.counters.pageWrites++;
    this.counters.pagesWrittenBack++;
    if (entry !== NO_ENTRY) this.counters.writeHits++;
    this.options.listener.writeBack(key, 1);
    return this.keep(key, entry);
  }

  find(key: number): number {
    return this.table.find(key);
  }

  keyOf(entry: number): number {
    return this.table.keyOf(entry);
  }

  /** The bound is on both tiers together, so a page lies where there was room. */
  tierOf(entry: number): Tier {
    return entry < this.options.dramPages ? DRAM : NVRAM;
  }

  forget(key: number): void {
    const entry = this.find(key);
    if (entry === NO_ENTRY) return;
    const last = this.heap[this.table.size - 1];
    this.options.listener.dropped(entry);
    this.table.remove(entry);
    if (last !== entry) this.sift(last, this.places[entry]);
  }

  // The rest is for the server, and for dirty pages.
  restoreClean = (): number => NO_ENTRY;
  cleanNext = (): boolean => false;
  restoreDirty(): void {}
  clean(): void {}
  resize(): void {}
  setObpTarget(): void {}
  holdAdmissions(): void {}

  private keep(key: number, found: number): number {
    const { table } = this;
    const dueAt = this.nextReads[++this.accesses];
    const entry = found === NO_ENTRY ? table.add(key) : found;
    this.dueAt[entry] = dueAt === NEVER ? MAX_ACCESSES : dueAt;
    this.sift(entry, found === NO_ENTRY ? table.size - 1 : this.places[entry]);
    if (table.size === this.entryLimit) this.forget(table.keyOf(this.heap[0]));
    return this.find(key);
  }

  /** Moves the entry from this place, up or down, to where it belongs in the heap. */
  private sift(entry: number, from: number): void {
    const { heap, dueAt } = this;
    const { size } = this.table;
    let place = from;
    for (let parent = (place - 1) >> 1; place > 0 && dueAt[heap[parent]] < dueAt[entry]; parent = (place - 1) >> 1) {
      this.put(heap[parent], place);
      place = parent;
    }
    for (let child = 2 * place + 1; child < size; child = 2 * place + 1) {
      if (child + 1 < size && dueAt[heap[child + 1]] > dueAt[heap[child]]) child++;
      if (dueAt[heap[child]] <= dueAt[entry]) break;
      this.put(heap[child], place);
      place = child;
    }
    this.put(entry, place);
  }

  private put(entry: number, place: number): void {
    this.heap[place] = entry;
    this.places[entry] = place;
  }
}
