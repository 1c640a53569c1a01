import { scatteredZipf } from './distributions.js';
import type { Workload, WorkloadContext } from './workload.js';

const PHASES = 8;

/** Goes round a range of blocks in order, one request a call. */
function stream({ emit }: WorkloadContext, first: number, count: number): (isRead: boolean, blocks: number) => void {
  let done = 0;
  return (isRead, blocks) => {
    const length = Math.min(blocks, count - done);
    emit(isRead, first + done, length);
    done = (done + length) % count;
  };
}

export const UNIFORM: Workload = {
  name: 'uniform',
  summary: 'every block as likely as any other',
  readShare: 0.5,
  create:
    ({ random, blocks, readShare, emit }) =>
    () =>
      emit(random.chance(readShare), random.below(blocks), 1),
};

export const ZIPF: Workload = {
  name: 'zipf',
  summary: "scattered blocks, popular by Zipf's law",
  readShare: 0.5,
  create({ random, blocks, readShare, theta, emit }) {
    const next = scatteredZipf(blocks, theta, random);
    return () => emit(random.chance(readShare), next(), 1);
  },
};

export const SEQUENTIAL: Workload = {
  name: 'sequential',
  summary: 'from the first block to the last, and round again',
  readShare: 0,
  create(context) {
    const next = stream(context, 0, context.blocks);
    return () => next(context.random.chance(context.readShare), 1);
  },
};

export const MIXED_PHASES: Workload = {
  name: 'phases',
  summary: 'twice through: Zipf with 95% reads, Zipf with 5% reads, a scan, a uniform mix',
  create(context) {
    const steps = Array.from({ length: PHASES }, (_, phase) =>
      [ZIPF, ZIPF, SEQUENTIAL, UNIFORM][phase % 4].create({ ...context, readShare: [0.95, 0.05, 1, 0.5][phase % 4] }),
    );
    let done = 0;
    return () => steps[Math.floor((done++ * PHASES) / context.requests)]();
  },
};

/** How many of the latest writes a rewrite chooses from. */
const RECENT_WRITES = 512;
/** Files and records are read in runs of up to so many blocks. */
const EXTENT_BLOCKS = 4;

/**
 * What the Hibachi paper found behind its hosts' own caches: reads are frequent but not recent, writes come back soon
 * or extend a run, and the two seldom share blocks.
 */
export const SERVER: Workload = {
  name: 'server',
  summary: 'a storage server: popular reads, scans, rewrites, a journal and streams',
  readShare: 0.5,
  create(context) {
    const { random, blocks, readShare, theta, emit } = context;
    const part = (share: number): number => Math.max(1, Math.floor(blocks * share));
    const popular = scatteredZipf(part(1 / EXTENT_BLOCKS), theta, random);
    const journal = stream(context, 0, part(1 / 64));
    const backup = stream(context, 0, blocks);
    const files = [1, 2, 3].map((quarter) => stream(context, Math.floor((blocks * quarter) / 4), part(1 / 4)));
    const recent = Array.from({ length: RECENT_WRITES }, () => random.below(blocks));
    const read = (draw: number): void => {
      if (draw < 0.85) {
        const extent = popular();
        emit(true, extent * EXTENT_BLOCKS, 1 + (extent % EXTENT_BLOCKS));
      } else if (draw < 0.88) backup(true, 16);
      else emit(true, random.below(blocks), 1);
    };
    const write = (draw: number): void => {
      if (draw < 0.55) emit(false, recent[Math.floor(random.fraction() ** 3 * RECENT_WRITES)], 1);
      else if (draw < 0.8) journal(false, 1 + random.below(2));
      else if (draw < 0.85) random.pick(files)(false, 16);
      else emit(false, (recent[random.below(RECENT_WRITES)] = random.below(blocks)), 1);
    };
    return () => (random.chance(readShare) ? read : write)(random.fraction());
  },
};
