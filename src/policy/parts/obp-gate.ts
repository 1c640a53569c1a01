/**
 * The overhead bypass ratio of the NVCache paper: (inserts + removals) / lookups, of NVRAM. Writes to Optane slow its
 * reads, so the writes that are optional, those of clean pages, are made only while the ratio is within a target.
 */
import { integer, orOff, percent, resolveSettings } from '../../base/setting.js';
import type { Schema, Setting, SettingTexts, ValueType } from '../../base/setting.js';
import type { PolicyCounters, PolicyDefinition } from '../contract/policy.js';

/** The paper's target, in percent. */
export const DEFAULT_OBP = 10;

function orWord<T, const W extends string>(type: ValueType<T>, word: W): ValueType<T | W> {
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

/** The target in percent that these settings give this policy; `undefined` for no gate. */
export function obpTargetOf(policy: Pick<PolicyDefinition, 'defaultObp'>, settings?: SettingTexts): number | undefined {
  const { obp } = resolveSettings({ obp: OBP_SETTING }, settings);
  return obp === 'auto' ? policy.defaultObp : obp;
}

export class ObpGate {
  /** Keeps all clean pages out, whatever the ratio. */
  held = false;
  private target = Infinity;
  private overhead = 0;
  private lookups = 0;
  private readonly window: number;

  constructor(
    private readonly counters: PolicyCounters,
    settings: SettingTexts | undefined,
    defaultObp: number | undefined,
  ) {
    const window = resolveSettings(GATE_SETTINGS, settings)['obp-window'];
    this.window = window === 'lifetime' ? Infinity : window;
    this.setTarget(obpTargetOf({ defaultObp }, settings));
  }

  get ratio(): number {
    return this.overhead / Math.max(1, this.lookups);
  }

  setTarget(percent: number | undefined): void {
    this.target = percent === undefined ? Infinity : percent / 100;
  }

  /** A read missed DRAM. */
  countLookup(): void {
    this.counters.nvramLookups++;
    if (++this.lookups + this.overhead > this.window) this.decay();
  }

  countInsert(): void {
    this.counters.nvramInserts++;
    if (++this.overhead + this.lookups > this.window) this.decay();
  }

  countRemoval(): void {
    this.counters.nvramRemovals++;
    if (++this.overhead + this.lookups > this.window) this.decay();
  }

  /** Whether the ratio would still be within the target after this many inserts and removals. */
  admits(operations: number): boolean {
    return !this.held && this.overhead + operations <= this.target * Math.max(1, this.lookups);
  }

  /** Two pages change places only below half the target, so that admissions come first. */
  allowsSwap(): boolean {
    return !this.held && this.overhead + 2 <= (this.target / 2) * Math.max(1, this.lookups);
  }

  private decay(): void {
    this.overhead /= 2;
    this.lookups /= 2;
  }
}
