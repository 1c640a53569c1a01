import { UsageError } from '../../src/base/errors.js';
import { PAGE_BYTES, PAGES_PER_VOLUME } from '../../src/block/page.js';
import { Random } from '../../src/base/random.js';
import { SECTOR_BYTES } from '../../src/block/sectors.js';
import { READ, RequestBatch, WRITE, type Trace } from '../trace/trace.js';
import { MIXED_PHASES, SEQUENTIAL, SERVER, UNIFORM, ZIPF } from './synthetic.js';
import type { Workload } from './workload.js';
import { YCSB } from './ycsb.js';

export const WORKLOADS: readonly Workload[] = [UNIFORM, ZIPF, SEQUENTIAL, MIXED_PHASES, SERVER, ...YCSB];

/** Plain data. The same options give the same trace. */
export interface GeneratorOptions {
  readonly workload: string;
  readonly requests?: number;
  /** The volume's. */
  readonly sizeBytes?: number;
  /** Of the usual request. Scans and streams are multiples of it. */
  readonly requestBytes?: number;
  /** From 0 to 1. */
  readonly readShare?: number;
  /** Zipf's exponent: 0 is uniform. */
  readonly theta?: number;
  /** The mean rate of arrivals, which are a Poisson process. */
  readonly requestsPerSecond?: number;
  readonly seed?: number;
}

export const GENERATOR_DEFAULTS = {
  requests: 100_000,
  sizeBytes: 2 ** 30,
  requestBytes: PAGE_BYTES,
  theta: 0.99,
  requestsPerSecond: 1000,
  seed: 1,
} as const;

const MAX_REQUEST_BYTES = 32 * 2 ** 20;
const MAX_THETA = 10;

export function findWorkload(name: string): Workload {
  const workload = WORKLOADS.find((candidate) => candidate.name === name.toLowerCase());
  if (workload) return workload;
  throw new UsageError(
    `${JSON.stringify(name)} is no workload: choose from ${WORKLOADS.map((w) => w.name).join(', ')}`,
  );
}

function settle(options: GeneratorOptions, workload: Workload): Required<GeneratorOptions> {
  const given = Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined));
  const settings = { ...GENERATOR_DEFAULTS, workload: workload.name, readShare: workload.readShare ?? 0, ...given };
  const { requests, sizeBytes, requestBytes, readShare, theta, requestsPerSecond, seed } = settings;
  const rules: [boolean, string][] = [
    [Number.isSafeInteger(requests) && requests > 0, 'the number of requests must be 1 or more'],
    [
      requestBytes > 0 && requestBytes % SECTOR_BYTES === 0 && requestBytes <= MAX_REQUEST_BYTES,
      'the request size must be a multiple of 512 bytes, up to 32 MiB',
    ],
    [
      sizeBytes >= requestBytes && sizeBytes <= PAGES_PER_VOLUME * PAGE_BYTES,
      'the size must be from one request to 4 PiB',
    ],
    [readShare >= 0 && readShare <= 1, 'the share of reads must be from 0 to 100%'],
    [
      options.readShare === undefined || workload.readShare !== undefined,
      `${workload.name} has its own share of reads: leave that out, or choose zipf`,
    ],
    [theta >= 0 && theta <= MAX_THETA, `theta must be from 0 to ${MAX_THETA}`],
    [requestsPerSecond > 0, 'the rate must be above 0'],
    [Number.isInteger(seed) && seed >= 0 && seed < 2 ** 32, 'the seed must be a whole number below 2^32'],
  ];
  const broken = rules.find(([holds]) => !holds);
  if (broken) throw new UsageError(broken[1]);
  return settings;
}

/** A synthetic trace on one device. It is made as it is read, anew in each pass. */
export function generateTrace(options: GeneratorOptions): Trace {
  const workload = findWorkload(options.workload);
  const { requests, sizeBytes, requestBytes, readShare, theta, requestsPerSecond, seed } = settle(options, workload);
  const blocks = Math.floor(sizeBytes / requestBytes);
  const findings = { devices: [workload.name], skippedLines: 0, notes: [], timeProblem: undefined, progress: 0 };

  async function* batches(): AsyncGenerator<RequestBatch> {
    const batch = new RequestBatch();
    const random = new Random(seed);
    const arrivals = new Random(random.uint32());
    let made = 0;
    let timeUs = 0;
    const emit = (isRead: boolean, block: number, length: number): void => {
      if (made === requests) return;
      made++;
      const lengthBytes = Math.min(length, blocks - block) * requestBytes;
      batch.push(isRead ? READ : WRITE, 0, block * requestBytes, lengthBytes, Math.round(timeUs));
      timeUs -= (Math.log1p(-arrivals.fraction()) * 1e6) / requestsPerSecond;
    };
    const step = workload.create({ random, blocks, requests, readShare, theta, emit });
    while (made < requests) {
      batch.count = 0;
      while (made < requests && !batch.full) step();
      findings.progress = made / requests;
      yield batch;
    }
  }
  return { name: workload.name, format: 'generated', findings, batches };
}
