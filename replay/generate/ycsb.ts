/**
 * The core workloads of the Yahoo! Cloud Serving Benchmark, with a record in each block. The volume starts full, so an
 * insert takes the oldest record's place.
 */
import { mix32 } from '../../src/base/random.js';
import { Zipf } from './distributions.js';
import type { Workload, WorkloadContext } from './workload.js';

/** YCSB's "zipfian" draws a rank among so many, whatever the table's size, and hashes it to a record. */
const ZIPFIAN_RANKS = 1e10;
const MAX_SCAN_RECORDS = 100;

function zipfianKeys({ blocks, theta, random }: WorkloadContext): () => number {
  const zipf = new Zipf(ZIPFIAN_RANKS, theta, random);
  const salt = random.uint32();
  return () => {
    const rank = zipf.next();
    const low = mix32(mix32(Math.floor(rank / 2 ** 32) + salt) + (rank % 2 ** 32)) >>> 0;
    return ((mix32(low + salt) >>> 12) * 2 ** 32 + low) % blocks;
  };
}

function readsAndUpdates(letter: string, summary: string, readShare: number): Workload {
  return {
    name: `ycsb-${letter}`,
    summary,
    create(context) {
      const key = zipfianKeys(context);
      return () => context.emit(context.random.chance(readShare), key(), 1);
    },
  };
}

export const YCSB: readonly Workload[] = [
  readsAndUpdates('a', '50% reads, 50% updates; zipfian keys', 0.5),
  readsAndUpdates('b', '95% reads, 5% updates; zipfian keys', 0.95),
  readsAndUpdates('c', 'reads alone; zipfian keys', 1),
  {
    name: 'ycsb-d',
    summary: '95% reads, 5% inserts; the latest records are the most popular',
    create({ random, blocks, theta, emit }) {
      const age = new Zipf(blocks, theta, random);
      let newest = blocks - 1;
      return () => {
        if (random.chance(0.95)) emit(true, (newest - age.next() + blocks) % blocks, 1);
        else emit(false, (newest = (newest + 1) % blocks), 1);
      };
    },
  },
  {
    name: 'ycsb-e',
    summary: '95% scans of 1 to 100 records from a zipfian key, 5% inserts',
    create(context) {
      const { random, blocks, emit } = context;
      const key = zipfianKeys(context);
      let inserts = 0;
      return () => {
        if (random.chance(0.95)) emit(true, key(), 1 + random.below(MAX_SCAN_RECORDS));
        else emit(false, inserts++ % blocks, 1);
      };
    },
  },
  {
    name: 'ycsb-f',
    summary: '50% reads, 50% a read and then a write of one record; zipfian keys',
    create(context) {
      const key = zipfianKeys(context);
      return () => {
        const block = key();
        context.emit(true, block, 1);
        if (context.random.chance(0.5)) context.emit(false, block, 1);
      };
    },
  },
];
