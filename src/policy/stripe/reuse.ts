/**
 * Learns what a clean page is worth from its kind and its age, after "LHD: Improving Cache Hit Rate by Maximizing Hit
 * Density" (Beckmann et al., NSDI 2018), with disk time saved in place of hits.
 *
 * A fixed sample of pages is watched, cached or not, so the memory does not grow with the cache. For each kind and age
 * the watches tell how much disk time reads would have saved, and how long pages waited for that. A page's worth is
 * the best ratio of the two that keeping it for any further time can reach.
 *
 * Time is counted in pages that enter the cache.
 */
import { NO_ENTRY } from '../contract/policy.js';
import { Links } from '../structures/links.js';
import { PageTable } from '../structures/page-table.js';
import { hashOf } from '../structures/recent-blocks.js';

const WATCHES = 8192;
/** Ages fall in bands that double. The first holds those below this share of the cache. */
const FIRST_BAND_SHARE = 1 / 64;
const BANDS = 11;
/** The sample is as dense as lets it follow this many times the cache's pages. */
const REACH = 4;
/** The priors weigh as much as this many watches in each band. */
const PRIOR_WATCHES = 2;
const KIND_PRIOR_WATCHES = 100;
const USUAL_SHARE = 0.02;
/** What has been learnt counts half after this many times the cache's pages have entered it. */
const HALF_LIFE = 8;

const NEVER_ZERO = 1e-3;

export class Reuse {
  /** Modulo 2^32. */
  now = 0;
  private readonly watched = new PageTable(WATCHES);
  private readonly since = new Int32Array(WATCHES);
  private readonly order = new Links(WATCHES, 1);
  private readonly byAge = this.order.newLists(1);
  private readonly sampleBelow: number;
  private readonly firstBandTicks: number;
  /** By kind and band, decayed: of the watches that have ended. */
  private readonly savedMs: Float64Array;
  private readonly reused: Float64Array;
  private readonly ended: Float64Array;
  private readonly endedTicks: Float64Array;
  private readonly worths: Float64Array;
  private readonly updateTicks: number;
  private ticksToUpdate = 0;

  /** `priors` has, for each kind, the disk time that a page is assumed to save each time that its age doubles. */
  constructor(
    private readonly cachePages: number,
    private readonly priors: readonly number[],
  ) {
    this.sampleBelow = Math.min(1, WATCHES / (REACH * cachePages)) * 2 ** 32;
    this.firstBandTicks = Math.max(1, cachePages * FIRST_BAND_SHARE);
    this.updateTicks = Math.max(256, Math.ceil(cachePages / 16));
    const table = (): Float64Array => new Float64Array(priors.length * BANDS);
    this.savedMs = table();
    this.reused = table();
    this.ended = table();
    this.endedTicks = table();
    this.worths = table();
    this.update();
  }

  tick(): void {
    this.now = (this.now + 1) | 0;
    if (--this.ticksToUpdate <= 0) this.update();
  }

  /** Disk time saved for each tick that a page of this kind and age is kept. */
  worthOf(kind: number, age: number): number {
    return this.worths[kind * BANDS + this.bandOf(age)];
  }

  isSampled(key: number): boolean {
    return hashOf(key) >>> 0 < this.sampleBelow;
  }

  /** For a sampled page that has just become a clean page of this kind. */
  watch(key: number, kind: number): void {
    let watch = this.watched.find(key);
    if (watch !== NO_ENTRY) this.close(watch);
    else if (this.watched.size === WATCHES) this.close(this.order.first(this.byAge));
    watch = this.watched.add(key);
    this.watched.setTag(watch, kind);
    this.since[watch] = this.now;
    this.order.pushLast(this.byAge, watch);
  }

  /** A host used a sampled page. A cached copy would have saved this much, which for a write is nothing. */
  use(key: number, savedMs: number): void {
    const watch = this.watched.find(key);
    if (watch === NO_ENTRY) return;
    const cell = this.close(watch);
    this.reused[cell]++;
    this.savedMs[cell] += savedMs;
  }

  private close(watch: number): number {
    const cell = this.tally(watch, this.ended, this.endedTicks);
    this.order.remove(watch);
    this.watched.remove(watch);
    return cell;
  }

  /** Counts a watch in the band that it has reached, with its time there. */
  private tally(watch: number, counts: Float64Array, ticks: Float64Array): number {
    const age = (this.now - this.since[watch]) >>> 0;
    const band = this.bandOf(age);
    const cell = this.watched.tagOf(watch) * BANDS + band;
    counts[cell]++;
    ticks[cell] += age - this.startOf(band);
    return cell;
  }

  private bandOf(age: number): number {
    return Math.min(BANDS - 1, 32 - Math.clz32(age / this.firstBandTicks));
  }

  private startOf(band: number): number {
    return band === 0 ? 0 : this.firstBandTicks * (1 << (band - 1));
  }

  private update(): void {
    this.ticksToUpdate = this.updateTicks;
    const counts = this.ended.slice();
    const waited = this.endedTicks.slice();
    for (let watch = this.order.first(this.byAge); watch !== NO_ENTRY; watch = this.order.after(watch)) {
      this.tally(watch, counts, waited);
    }
    this.priors.forEach((prior, kind) => this.appraise(kind * BANDS, prior, counts, waited));
    const decay = 0.5 ** (this.updateTicks / (HALF_LIFE * this.cachePages));
    for (const sums of [this.savedMs, this.reused, this.ended, this.endedTicks]) {
      for (let cell = 0; cell < sums.length; cell++) sums[cell] *= decay;
    }
  }

  /** Finds the rates at which one kind's pages are used in each band, and from those their worth at each age. */
  private appraise(firstCell: number, prior: number, counts: Float64Array, waited: Float64Array): void {
    const savingRates = new Float64Array(BANDS);
    const reuseRates = new Float64Array(BANDS);
    const widthOf = (band: number): number => this.startOf(band + 1) - this.startOf(band);
    const sumOf = (sums: Float64Array): number => sums.subarray(firstCell, firstCell + BANDS).reduce((a, b) => a + b);
    // A kind that pays at one age is likely to pay at another, and one that never has is not.
    const usualMs = (sumOf(this.savedMs) / BANDS + KIND_PRIOR_WATCHES * prior) / (sumOf(counts) + KIND_PRIOR_WATCHES);
    for (let band = BANDS - 1, outlived = 0; band >= 0; band--) {
      const cell = firstCell + band;
      const ticks = waited[cell] + (outlived + PRIOR_WATCHES) * widthOf(band);
      savingRates[band] = (this.savedMs[cell] + (PRIOR_WATCHES + outlived * USUAL_SHARE) * usualMs) / ticks;
      reuseRates[band] = (this.reused[cell] + NEVER_ZERO) / ticks;
      outlived += counts[cell];
    }
    for (let band = 0; band < BANDS; band++) {
      let [best, savedMs, ticks, waiting] = [0, 0, 0, 1];
      for (let later = band; later < BANDS; later++) {
        // A page is taken to be halfway through the band that it is in.
        const staying = Math.exp(-reuseRates[later] * widthOf(later) * (later === band ? 0.5 : 1));
        const spent = (waiting * (1 - staying)) / reuseRates[later];
        ticks += spent;
        savedMs += spent * savingRates[later];
        waiting *= staying;
        best = Math.max(best, savedMs / ticks);
      }
      this.worths[firstCell + band] = best;
    }
  }
}
