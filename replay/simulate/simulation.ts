import { ArrayModel, geometryFrom, type ArrayCost } from '../model/array-model.js';
import { diskTimingFrom } from '../model/disk-timing.js';
import { PAGE_BYTES, pageAfter, pageAt, pageKey } from '../../src/block/page.js';
import { resolveSettings, type Values } from '../../src/base/setting.js';
import { batchPagesFor } from '../model/write-batcher.js';
import {
  zeroCounters,
  type Policy,
  type PolicyCounters,
  type PolicyDefinition,
} from '../../src/policy/contract/policy.js';
import { READ, WRITE, type RequestBatch } from '../trace/trace.js';
import type { IologWriter } from './iolog-writer.js';
import { NvramModel } from './nvram-model.js';
import { pagesAsPaper } from './paper.js';
import type { RunPlan } from './plan.js';
import { ratio, type HitRates, type IssueCost, type RunResult } from './result.js';
import { SIMULATOR_SETTINGS } from './settings.js';
import { Timeline } from './timeline.js';
import { WriteStream } from './write-stream.js';

/** Page accesses that the NVRAM model takes as running side by side. */
const WINDOW_ACCESSES = 1024;

export interface SimulationOptions {
  readonly iolog?: IologWriter;
  readonly timeline?: boolean;
}

/** One policy at one size, fed a trace batch by batch. Trims and flushes change nothing. */
export class Simulation {
  private readonly values: Values<typeof SIMULATOR_SETTINGS>;
  private readonly policy: Policy;
  private readonly writes: WriteStream;
  /** Apart from the write-back's models, so that reads do not move their heads. */
  private readonly misses: ArrayModel;
  private readonly memory: NvramModel;
  private readonly timeline?: Timeline;
  private accesses = 0;
  private windowEnd = WINDOW_ACCESSES;
  private hostBytesWritten = 0;
  private nowUs = 0;

  constructor(
    private readonly plan: RunPlan,
    definition: PolicyDefinition,
    options: SimulationOptions = {},
  ) {
    const { settings } = plan;
    const geometry = geometryFrom(settings);
    const nvramPages = plan.nvramBytes / PAGE_BYTES;
    this.values = resolveSettings(SIMULATOR_SETTINGS, settings);
    const { batch, issue } = this.values;
    const writes = new WriteStream(settings, batch ? pageAt(batch) : batchPagesFor(nvramPages), issue, options.iolog);
    this.writes = writes;
    this.misses = new ArrayModel(geometry, diskTimingFrom(settings));
    this.memory = new NvramModel(settings);
    this.policy = definition.create({
      dramPages: plan.dramBytes / PAGE_BYTES,
      nvramPages,
      settings,
      geometryOf: () => geometry,
      listener: { writeBack: (firstKey, pages) => writes.write(firstKey, pages), dropped() {}, moved() {} },
    });
    if (options.timeline) this.timeline = new Timeline(this.policy);
  }

  get needsTime(): boolean {
    return this.policy.advanceTo !== undefined;
  }

  feed(batch: RequestBatch): void {
    const { policy, timeline, needsTime } = this;
    const { kinds, devices, offsetsBytes, lengthsBytes, timesUs } = batch;
    const asPaper = this.values.counting === 'paper';
    for (let index = 0; index < batch.count; index++) {
      const kind = kinds[index];
      if (kind !== READ && kind !== WRITE) continue;
      if (needsTime && timesUs[index] > this.nowUs) policy.advanceTo?.((this.nowUs = timesUs[index]) / 1e6);
      const offsetBytes = offsetsBytes[index];
      const lengthBytes = lengthsBytes[index];
      const page = pageAt(offsetBytes);
      const pages = asPaper ? pagesAsPaper(offsetBytes, lengthBytes) : pageAfter(offsetBytes + lengthBytes) - page;
      const firstKey = pageKey(devices[index], page);
      if (kind === READ) {
        this.read(firstKey, pages);
      } else {
        for (let done = 0; done < pages; done++) policy.write(firstKey + done);
        this.hostBytesWritten += Math.min(lengthBytes, pages * PAGE_BYTES);
      }
      this.accesses += pages;
      if (this.accesses >= this.windowEnd) {
        this.memory.endWindow(policy.counters);
        this.windowEnd = this.accesses + WINDOW_ACCESSES;
      }
      if (timeline !== undefined && this.accesses >= timeline.dueAt) timeline.sample(this.accesses);
    }
  }

  /** Drains the cache. */
  finish(trace: string): RunResult {
    const { plan, policy, values } = this;
    const timeline = this.timeline?.finish(this.accesses);
    this.memory.endWindow(policy.counters);
    for (let left = this.accesses; policy.cleanNext(); left--) {
      if (left <= 0) throw new Error('its drain does not end: cleanNext() must return false once all is clean');
    }
    this.memory.endWindow(policy.counters);

    const counters = zeroCounters();
    for (const name of Object.keys(counters) as (keyof PolicyCounters)[]) counters[name] = policy.counters[name] ?? 0;
    const stream = this.writes.finish();
    const arrayBytesWritten = stream.serial.pagesWritten * PAGE_BYTES;
    const withRates = (cost: ArrayCost): IssueCost => ({
      ...cost,
      arrayBytesPerSecond: ratio(arrayBytesWritten, cost.elapsedSeconds),
      hostBytesPerSecond: ratio(this.hostBytesWritten, cost.elapsedSeconds),
    });
    const issued = { serial: withRates(stream.serial), batched: withRates(stream.batched) };
    const { modelSeconds, elapsedSeconds, arrayBytesPerSecond, hostBytesPerSecond } = issued[values.issue];
    const memory = this.memory.cost();
    const missSeconds = this.misses.cost.elapsedSeconds;
    return {
      trace,
      policy: plan.policy,
      dramBytes: plan.dramBytes,
      nvramBytes: plan.nvramBytes,
      variant: plan.variant,
      ...counters,
      ...this.rates(counters),
      hostBytesWritten: this.hostBytesWritten,
      arrayBytesWritten,
      nvramBytesWritten: counters.nvramInserts * PAGE_BYTES,
      obp: ratio(counters.nvramInserts + counters.nvramRemovals, counters.nvramLookups),
      issue: values.issue,
      modelSeconds,
      elapsedSeconds,
      arrayBytesPerSecond,
      hostBytesPerSecond,
      ...memory,
      missSeconds,
      serviceSeconds: missSeconds + elapsedSeconds + memory.nvramSeconds + memory.dramSeconds,
      ...issued,
      runLengths: stream.runLengths,
      settings: plan.settings,
      timeline,
    };
  }

  /** Each gap between hits is one read of the array. */
  private read(firstKey: number, pages: number): void {
    const { policy } = this;
    const { counters } = policy;
    let gap = 0;
    for (let done = 0; done < pages; done++) {
      const hits = counters.readHits;
      policy.read(firstKey + done);
      if (counters.readHits === hits) {
        gap++;
      } else if (gap > 0) {
        this.misses.read(firstKey + done - gap, gap);
        gap = 0;
      }
    }
    if (gap > 0) this.misses.read(firstKey + pages - gap, gap);
  }

  private rates(counters: PolicyCounters): HitRates {
    const { values } = this;
    const all = values.counting === 'paper' ? this.accesses : undefined;
    const reads = counters.pageReads > 0 ? (all ?? counters.pageReads) : 0;
    const writes = counters.pageWrites > 0 ? (all ?? counters.pageWrites) : 0;
    const ramNs = values['asrl-ram-ns'];
    const weightedHits = counters.dramReadHits + counters.nvramReadHits * values['arcl-factor'];
    return {
      readHitRate: ratio(counters.readHits, reads),
      dramReadHitRate: ratio(counters.dramReadHits, reads),
      nvramReadHitRate: ratio(counters.nvramReadHits, reads),
      writeHitRate: ratio(counters.writeHits, writes),
      asrlMs: ratio((counters.readHits * ramNs) / 1e6 + (reads - counters.readHits) * values['asrl-disk-ms'], reads),
      arclNs: ratio(weightedHits * ramNs, reads),
      arclNormalized: ratio(weightedHits, counters.readHits),
    };
  }
}
