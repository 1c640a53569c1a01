import { UsageError } from '../../src/base/errors.js';
import { geometryFrom, type ArrayCost } from '../model/array-model.js';
import { PAGE_BYTES, PAGES_PER_VOLUME, pageAfter, pageAt } from '../../src/block/page.js';
import { resolveSettings, type Values } from '../../src/base/setting.js';
import { lru } from '../../src/policy/baselines/one-list.js';
import {
  zeroCounters,
  type Policy,
  type PolicyCounters,
  type PolicyDefinition,
} from '../../src/policy/contract/policy.js';
import { batchPagesFor, budgetPages } from '../../src/policy/requests/batching.js';
import { Idleness } from '../../src/policy/requests/idleness.js';
import { pagesOfCache } from '../../src/store/devices.js';
import { READ, WRITE, type RequestBatch } from '../trace/trace.js';
import { isBound } from './belady.js';
import type { IologWriter } from './iolog-writer.js';
import { NvramModel } from './nvram-model.js';
import { pagesAsPaper } from './paper.js';
import type { RunPlan } from './plan.js';
import { ratio, type HitRates, type IssueCost, type RunResult } from './result.js';
import { SimulatedEngine } from './simulated-engine.js';
import { SIMULATOR_SETTINGS } from './settings.js';
import { Timeline } from './timeline.js';
import { WriteStream } from './write-stream.js';

/** Page accesses that the NVRAM model takes as running side by side. */
const WINDOW_ACCESSES = 1024;
const COUNTER_NAMES = Object.keys(zeroCounters()) as (keyof PolicyCounters)[];

export interface SimulationOptions {
  readonly iolog?: IologWriter;
  readonly timeline?: boolean;
}

/** One policy at one size, fed a trace batch by batch. Trims and flushes change nothing. */
export class Simulation {
  private readonly values: Values<typeof SIMULATOR_SETTINGS>;
  private readonly policy: Policy;
  private readonly writes: WriteStream;
  private readonly engine: SimulatedEngine;
  private readonly idleness = new Idleness();
  private readonly memory: NvramModel;
  private readonly timeline?: Timeline;
  private accesses = 0;
  private windowEnd = WINDOW_ACCESSES;
  private hostBytesWritten = 0;
  private nowUs = 0;
  /** When the cache last had no dirty page. */
  private cleanAtUs = 0;
  private warmUpLeft: number;
  private uncounted = zeroCounters();

  constructor(
    private readonly plan: RunPlan,
    definition: PolicyDefinition,
    options: SimulationOptions = {},
  ) {
    const { settings } = plan;
    const values = (this.values = resolveSettings(SIMULATOR_SETTINGS, settings));
    const isPlain = definition === lru;
    const nvramPages = plan.nvramBytes / PAGE_BYTES;
    const budget =
      values.reserve && !isPlain && !isBound(plan)
        ? budgetPages(pagesOfCache(plan.nvramBytes))
        : { policyPages: nvramPages, batchPages: batchPagesFor(nvramPages) };
    const batchPages = values.batch === 'auto' ? budget.batchPages : pageAt(values.batch);
    this.writes = new WriteStream(settings, batchPages, values.issue, options.iolog);
    this.warmUpLeft = values['warm-up'];
    this.writes.paused = this.warmUpLeft > 0;
    this.memory = new NvramModel(settings);
    const planning = isBound(plan) ? { ...values, bypass: undefined, 'read-ahead': undefined } : values;
    this.engine = new SimulatedEngine(definition, this.writes, {
      dramPages: plan.dramBytes / PAGE_BYTES,
      nvramPages: budget.policyPages,
      batchPages,
      settings,
      traits: { sizeBytes: PAGES_PER_VOLUME * PAGE_BYTES, geometry: geometryFrom(settings), settings: planning },
      readsGapsApart: isPlain,
    });
    this.policy = this.engine.policy;
    if (options.timeline) this.timeline = new Timeline(this.policy);
  }

  get needsTime(): boolean {
    return this.policy.advanceTo !== undefined || this.values['idle-flush'] !== undefined;
  }

  feed(batch: RequestBatch): void {
    const { engine, policy, timeline, needsTime } = this;
    const { kinds, devices, offsetsBytes, lengthsBytes, timesUs } = batch;
    const asPaper = this.values.counting === 'paper';
    for (let index = 0; index < batch.count; index++) {
      const kind = kinds[index];
      if (kind !== READ && kind !== WRITE) continue;
      if (needsTime && timesUs[index] > this.nowUs) this.advanceTo(timesUs[index]);
      let offsetBytes = offsetsBytes[index];
      let lengthBytes = lengthsBytes[index];
      if (asPaper) {
        lengthBytes = pagesAsPaper(offsetBytes, lengthBytes) * PAGE_BYTES;
        offsetBytes = pageAt(offsetBytes) * PAGE_BYTES;
      }
      if (kind === WRITE) {
        engine.write(devices[index], offsetBytes, lengthBytes);
        this.hostBytesWritten += Math.min(lengthsBytes[index], lengthBytes);
        this.idleness.noteWork();
      } else if (engine.read(devices[index], offsetBytes, lengthBytes)) {
        this.idleness.noteWork();
      }
      this.accesses += pageAfter(offsetBytes + lengthBytes) - pageAt(offsetBytes);
      if (this.accesses >= this.windowEnd) {
        this.memory.endWindow(policy.counters);
        this.windowEnd = this.accesses + WINDOW_ACCESSES;
      }
      if (timeline !== undefined && this.accesses >= timeline.dueAt) timeline.sample(this.accesses);
      if (this.warmUpLeft > 0 && --this.warmUpLeft === 0) this.endWarmUp();
    }
  }

  /** Drains the cache. */
  finish(trace: string): RunResult {
    const { plan, policy, values } = this;
    const timeline = this.timeline?.finish(this.accesses);
    this.memory.endWindow(policy.counters);
    this.engine.drain();
    this.memory.endWindow(policy.counters);

    const counters = this.counters();
    const missedPages =
      counters.pageReads - counters.readHits + counters.readAheadUsed + counters.pageWrites - counters.writeHits;
    for (const name of COUNTER_NAMES) counters[name] -= this.uncounted[name];
    if (values['warm-up'] > 0 && (this.warmUpLeft > 0 || counters.pageReads + counters.pageWrites === 0)) {
      throw new UsageError(`a warm-up of ${values['warm-up']} requests leaves none of ${trace} to count: try 20%`);
    }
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
    const { missSeconds, ...diskTime } = this.engine.diskTime();
    return {
      trace,
      policy: plan.policy,
      dramBytes: plan.dramBytes,
      nvramBytes: plan.nvramBytes,
      variant: plan.variant,
      tooShort: missedPages * PAGE_BYTES < plan.dramBytes + plan.nvramBytes,
      ...counters,
      ...this.rates(counters),
      hostBytesWritten: this.hostBytesWritten,
      arrayBytesWritten,
      nvramBytesWritten: counters.nvramInserts * PAGE_BYTES,
      obp: ratio(counters.nvramInserts + counters.nvramRemovals, counters.nvramLookups),
      ...diskTime,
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

  /** Since the start. A researcher's policy may lack some. */
  private counters(): PolicyCounters {
    const counters = zeroCounters();
    for (const name of COUNTER_NAMES) counters[name] = this.policy.counters[name] ?? 0;
    counters.pageWrites += this.engine.bypassedPages;
    return counters;
  }

  /** The warm-up's dirty pages are cleaned for free and stay cached, so that the final drain pays only for counted writes. */
  private endWarmUp(): void {
    this.engine.drain();
    this.engine.restartTime();
    this.memory.endWindow(this.policy.counters);
    this.memory.restart();
    this.uncounted = this.counters();
    this.hostBytesWritten = 0;
    this.writes.paused = false;
  }

  /** All of the trace's devices count as idle, or as busy, together. */
  private advanceTo(timeUs: number): void {
    this.idleness.advance((timeUs - this.nowUs) / 1000);
    this.nowUs = timeUs;
    this.policy.advanceTo?.(timeUs / 1e6);
    const heldMs = (timeUs - this.cleanAtUs) / 1000;
    if (Math.min(this.idleness.idleMs, heldMs) >= (this.values['idle-flush'] ?? Infinity)) this.engine.drain();
    if (this.policy.gauges().dirtyPages === 0) this.cleanAtUs = timeUs;
  }

  private rates(counters: PolicyCounters): HitRates {
    const { values } = this;
    const all = values.counting === 'paper' ? counters.pageReads + counters.pageWrites : undefined;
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
