/** The three admission policies of Kassa et al.'s hybrid block cache of DRAM and storage-class memory (section 4.2). */
import { integer, resolveSettings } from '../../base/setting.js';
import type { Setting, Values } from '../../base/setting.js';
import { Tiers } from '../parts/tiers.js';
import { NVRAM } from '../contract/policy.js';
import type { PolicyDefinition, PolicyOptions } from '../contract/policy.js';
import { TIERED_SETTINGS, TieredPolicy } from './tiered-policy.js';

const MAX_REFERENCES = 255;

function threshold(byDefault: number, policy: string): Setting<number> {
  const help = `With ${policy}, a page moves to DRAM after more than this many reads in NVRAM`;
  return { type: integer(0, MAX_REFERENCES - 1), default: String(byDefault), help };
}

const SCM_FIRST_SETTINGS = { 'scm-first-threshold': threshold(6, 'scm-first'), ...TIERED_SETTINGS };
const BIDIRECTIONAL_SETTINGS = { 'bidirectional-threshold': threshold(4, 'bidirectional'), ...TIERED_SETTINGS };

class Bidirectional extends TieredPolicy {
  /** Reads since the page came to NVRAM. */
  private readonly references: Uint8Array;

  constructor(
    options: PolicyOptions,
    settings: Values<typeof TIERED_SETTINGS>,
    private readonly threshold: number,
  ) {
    super(new Tiers(options), settings['write-buffer'], settings['run-threshold']);
    this.references = new Uint8Array(this.entryLimit);
  }

  protected override onEnter(entry: number): void {
    this.references[entry] = 0;
  }

  protected override onRead(entry: number): void {
    if (this.references[entry] < MAX_REFERENCES && this.tiers.tierOf(entry) === NVRAM) this.references[entry]++;
  }

  protected override promotes(entry: number): boolean {
    return this.references[entry] > this.threshold;
  }

  protected override spill(): void {
    this.references[this.cleanCache.coldestInDram()] = 0;
    super.spill();
  }
}

class ScmFirst extends Bidirectional {
  /** A page that NVRAM may not take goes to DRAM, so that a shut gate does not stop all caching. */
  protected override admit(entry: number): void {
    if (!this.admitToNvram(entry)) super.admit(entry);
  }
}

export const dramFirst: PolicyDefinition = {
  name: 'dram-first',
  summary: "New pages enter DRAM, its least recent ones move to NVRAM, and NVRAM's leave",
  settings: TIERED_SETTINGS,
  create(options) {
    const settings = resolveSettings(TIERED_SETTINGS, options.settings);
    return new TieredPolicy(new Tiers(options), settings['write-buffer'], settings['run-threshold']);
  },
};

export const scmFirst: PolicyDefinition = {
  name: 'scm-first',
  summary: "New pages enter NVRAM and move to DRAM once they are read often; DRAM's least recent move back",
  settings: SCM_FIRST_SETTINGS,
  create(options) {
    const settings = resolveSettings(SCM_FIRST_SETTINGS, options.settings);
    return new ScmFirst(options, settings, settings['scm-first-threshold']);
  },
};

export const bidirectional: PolicyDefinition = {
  name: 'bidirectional',
  summary: 'As dram-first, and a page that is read often in NVRAM returns to DRAM',
  settings: BIDIRECTIONAL_SETTINGS,
  create(options) {
    const settings = resolveSettings(BIDIRECTIONAL_SETTINGS, options.settings);
    return new Bidirectional(options, settings, settings['bidirectional-threshold']);
  },
};
