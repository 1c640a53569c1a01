/**
 * The overhead bypass ratio of the NVCache paper: (inserts + removals) / lookups, of NVRAM. Writes to Optane slow its
 * reads, so the writes that are optional, those of clean pages, are made only while the ratio is within a target.
 *
 * The paper found its 10% in front of a fast SSD, and counts the hosts' writes too. The target `miss-cost` scales it by
 * what a miss costs, and counts only the optional writes, so that a busy writer cannot keep the device empty.
 */
import { integer, orOff, percent, resolveSettings } from '../../base/setting.js';
import type { Schema, Setting, SettingTexts, ValueType } from '../../base/setting.js';
import { volumeIndexOf } from '../../block/page.js';
import type { ObpTarget, PolicyCounters, PolicyDefinition, PolicyOptions } from '../contract/policy.js';

/** The paper's target, in percent. */
export const PAPER_OBP = 10;
/** What a miss costs: a seek and half a turn, or a read of a drive like the paper's. */
export const DISK_MISS_MS = 8;
export const SOLID_STATE_MISS_MS = 0.1;
/** An extent that is longer than this is judged anew, a part at a time. */
const MAX_EXTENT_PAGES = 256;

/** A value of the type, or one word that stands for itself. */
export function orWord<T, const W extends string>(type: ValueType<T>, word: W): ValueType<T | W> {
  return {
    placeholder: `${type.placeholder}|${word}`,
    parse: (text) => (text.trim().toLowerCase() === word ? word : type.parse(text)),
  };
}

/** `auto` leaves it to the policy: see `obpTargetOf`. */
export const OBP_SETTING: Setting<number | 'auto' | undefined> = {
  type: orWord(orOff(percent(0, 1000)), 'auto'),
  default: 'auto',
  help: "Clean pages enter NVRAM only while its inserts and removals are within this share of its lookups; auto is the policy's own target",
};

/** Part of the schema of every policy that has a gate. */
export const GATE_SETTINGS = {
  'obp-window': {
    type: orWord(integer(64, 2 ** 40), 'lifetime'),
    default: '65536',
    help: 'The terms of OBP are halved when their sum passes this; with lifetime, never',
  },
} satisfies Schema;

/** The target that these settings give this policy. */
export function obpTargetOf(policy: Pick<PolicyDefinition, 'defaultObp'>, settings?: SettingTexts): ObpTarget {
  const { obp } = resolveSettings({ obp: OBP_SETTING }, settings);
  return obp === 'auto' ? policy.defaultObp : obp;
}

export class ObpGate {
  /** Keeps all clean pages out, whatever the ratio. */
  held = false;
  private followsMissCost = false;
  private fixedTarget = Infinity;
  /** All inserts and removals. */
  private overhead = 0;
  /** Those that admissions cause. */
  private optional = 0;
  /** Of those, the ones that changes of place cause. */
  private swapped = 0;
  private lookups = 0;
  /** The page that was judged last, the verdict on its extent, and how many more pages may share that. */
  private judgedKey = 0;
  private verdict = false;
  private extentPagesLeft = 0;
  private readonly window: number;
  private readonly missMsOf: (volumeIndex: number) => number;

  constructor(
    private readonly counters: PolicyCounters,
    options: Pick<PolicyOptions, 'settings' | 'missMsOf'>,
    defaultObp: ObpTarget,
  ) {
    const window = resolveSettings(GATE_SETTINGS, options.settings)['obp-window'];
    this.window = window === 'lifetime' ? Infinity : window;
    this.missMsOf = options.missMsOf ?? (() => DISK_MISS_MS);
    this.setTarget(obpTargetOf({ defaultObp }, options.settings));
  }

  get ratio(): number {
    return (this.followsMissCost ? this.optional : this.overhead) / Math.max(1, this.lookups);
  }

  /** Where volumes differ, that of the page that was judged last. */
  get target(): number | undefined {
    if (this.followsMissCost) return this.targetFor(this.judgedKey);
    return this.fixedTarget === Infinity ? undefined : this.fixedTarget;
  }

  setTarget(target: ObpTarget): void {
    this.followsMissCost = target === 'miss-cost';
    this.fixedTarget = (target === 'miss-cost' ? PAPER_OBP : (target ?? Infinity)) / 100;
  }

  /** A host's read missed DRAM. */
  countLookup(): void {
    this.counters.nvramLookups++;
    if (++this.lookups + this.overhead > this.window) this.decay();
  }

  /** A page is fetched before a host asks. Its read will hit DRAM, so this stands in for that read's lookup. */
  countFetchAhead(): void {
    if (this.followsMissCost && ++this.lookups + this.overhead > this.window) this.decay();
  }

  countInsert(): void {
    this.counters.nvramInserts++;
    if (++this.overhead + this.lookups > this.window) this.decay();
  }

  /** A clean page is written into NVRAM, and will have to be removed one day. */
  countAdmission(): void {
    this.counters.cleanAdmitted++;
    this.optional += 2;
    this.countInsert();
  }

  countSwap(): void {
    this.swapped += 2;
  }

  countRemoval(): void {
    this.counters.nvramRemovals++;
    if (++this.overhead + this.lookups > this.window) this.decay();
  }

  /** Whether a clean page may take room that is free. */
  admitsToFreeRoom(): boolean {
    return !this.held && (this.followsMissCost || this.isWithin(this.fixedTarget, 1));
  }

  /** Whether this clean page may take another's place. */
  admitsByEviction(key: number): boolean {
    if (this.held) return false;
    if (!this.followsMissCost) return this.isWithin(this.fixedTarget, 2);
    // Half an extent in the cache saves no seek.
    if (this.extentPagesLeft === 0 || Math.abs(key - this.judgedKey) > 1) {
      this.verdict = this.optional + 2 <= this.targetFor(key) * Math.max(1, this.lookups);
      this.extentPagesLeft = MAX_EXTENT_PAGES;
    }
    this.extentPagesLeft--;
    this.judgedKey = key;
    return this.verdict;
  }

  /**
   * Two pages change places only below half the target, so that admissions come first. That saves no miss, so what a
   * miss costs does not raise the target for it.
   */
  allowsSwap(): boolean {
    const operations = this.followsMissCost ? this.swapped : this.overhead;
    return !this.held && operations + 2 <= (this.fixedTarget / 2) * Math.max(1, this.lookups);
  }

  private isWithin(target: number, operations: number): boolean {
    return this.overhead + operations <= target * Math.max(1, this.lookups);
  }

  private targetFor(key: number): number {
    return (this.fixedTarget * this.missMsOf(volumeIndexOf(key))) / SOLID_STATE_MISS_MS;
  }

  private decay(): void {
    this.overhead /= 2;
    this.optional /= 2;
    this.swapped /= 2;
    this.lookups /= 2;
  }
}
