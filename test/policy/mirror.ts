import { WRITE_THROUGH } from '../../src/policy/contract/intent.js';
import { DRAM, NO_ENTRY, NVRAM } from '../../src/policy/contract/policy.js';

/** Cheaper than `expect`, for checks made at every step. */
function must(condition, what) {
  if (!condition) throw new Error(`the policy broke a rule: ${what}`);
}

/** A policy with a listener that keeps what the engine would, and holds each decision to the contract. */
export class Mirror {
  /** By entry: key, tier and whether dirty. */
  pages = new Map();
  entries = new Map();
  used = [0, 0];
  /** Each as [first key, pages]. */
  writes = [];
  /** Keys, in the order that they left. */
  dropped = [];
  cleanIntoNvram = 0;

  constructor(definition, dramPages, nvramPages, settings = {}, geometryOf = undefined) {
    Object.assign(this, { definition, dramPages, nvramPages });
    const listener = {
      writeBack: (firstKey, pages) => this.#writeBack(firstKey, pages),
      dropped: (entry) => this.#drop(entry),
      moved: (entry, to) => this.#move(entry, to),
    };
    this.policy = definition.create({ dramPages, nvramPages, listener, settings, geometryOf });
    this.counters = this.policy.counters;
  }

  #busyKey;
  #forgetting = false;

  #writeBack(firstKey, pages) {
    must(pages >= 1, 'a write-back has pages');
    for (let key = firstKey; key < firstKey + pages; key++) {
      const page = this.page(key);
      must(page?.dirty, `only dirty pages are written back, not ${key}`);
      page.dirty = false;
    }
    this.writes.push([firstKey, pages]);
  }

  #drop(entry) {
    const page = this.pages.get(entry);
    must(page !== undefined, 'only cached pages are dropped');
    must(!page.dirty || this.#forgetting, `dirty page ${page.key} is not lost`);
    must(page.key !== this.#busyKey, 'the page being written stays');
    this.used[page.tier]--;
    this.pages.delete(entry);
    this.entries.delete(page.key);
    this.dropped.push(page.key);
  }

  #move(entry, to) {
    const page = this.pages.get(entry);
    must(page !== undefined && !page.dirty && page.tier !== to, 'only clean cached pages move, and to the other tier');
    must(page.key !== this.#busyKey, 'no move is told of the page being written');
    this.#setTier(page, to);
    if (to === NVRAM) this.cleanIntoNvram++;
    must(this.used[DRAM] <= this.dramPages + 2, 'DRAM is at most 2 pages over during a call');
  }

  #setTier(page, tier) {
    if (page.tier !== undefined) this.used[page.tier]--;
    page.tier = tier;
    this.used[tier]++;
  }

  #bind(key, entry, dirty) {
    if (entry !== NO_ENTRY) {
      must(entry >= 0 && entry < this.policy.entryLimit, 'entries are below the limit');
      must((this.entries.get(key) ?? entry) === entry, 'a page keeps its entry');
      const isNew = !this.pages.has(entry);
      if (isNew) this.pages.set(entry, { key, dirty: false });
      const page = this.pages.get(entry);
      must(page.key === key, 'an entry names one page');
      this.entries.set(key, entry);
      if (isNew || dirty) this.#setTier(page, this.policy.tierOf(entry));
      if (isNew && !dirty && page.tier === NVRAM) this.cleanIntoNvram++;
      page.dirty ||= dirty;
      must(!page.dirty || page.tier === NVRAM || this.definition.simulatorOnly, 'dirty pages are in NVRAM');
    }
    this.#checkSizes();
    return entry;
  }

  #checkSizes() {
    must(this.used[DRAM] <= this.dramPages, 'DRAM holds at most M pages');
    must(this.used[NVRAM] <= this.nvramPages, 'NVRAM holds at most N pages');
  }

  #dirtyBy(key, call) {
    this.#busyKey = key;
    const entry = call();
    this.#busyKey = undefined;
    must(entry !== NO_ENTRY, 'a written page is kept');
    this.#bind(key, entry, true);
  }

  page(key) {
    return this.pages.get(this.entries.get(key));
  }

  read(...keys) {
    for (const key of keys) this.#bind(key, this.policy.read(key), false);
    return this;
  }

  write(...keys) {
    for (const key of keys) this.#dirtyBy(key, () => this.policy.write(key));
    return this;
  }

  readFor(intent, key) {
    return this.#bind(key, this.policy.read(key, intent), false);
  }

  /** The new content replaces any copy, so the page takes its place anew. */
  writeThrough(key) {
    this.policy.clean(key);
    this.#busyKey = key;
    const entry = this.policy.write(key, WRITE_THROUGH);
    this.#busyKey = undefined;
    const page = this.page(key);
    if (page) {
      this.#setTier(page, this.policy.tierOf(entry));
      if (page.tier === NVRAM) this.cleanIntoNvram++;
    }
    this.#bind(key, entry, false);
  }

  restoreDirty(key) {
    this.#dirtyBy(key, () => (this.policy.restoreDirty(key), this.policy.find(key)));
  }

  restoreClean(key) {
    return this.#bind(key, this.policy.restoreClean(key), false);
  }

  forget(key) {
    this.#forgetting = true;
    this.policy.forget(key);
    this.#forgetting = false;
  }

  forgetAll(...keys) {
    for (const key of keys) this.forget(key);
    return this;
  }

  resize(nvramPages) {
    this.policy.resize(nvramPages);
    this.nvramPages = nvramPages;
    this.#checkSizes();
  }

  drain() {
    while (this.policy.cleanNext()) this.#checkSizes();
  }

  /** The sorted keys in each place. */
  contents() {
    const keys = (test) =>
      [...this.pages.values()]
        .filter(test)
        .map((page) => page.key)
        .sort((a, b) => a - b);
    return {
      dram: keys((page) => !page.dirty && page.tier === DRAM),
      nvram: keys((page) => !page.dirty && page.tier === NVRAM),
      dirty: keys((page) => page.dirty),
    };
  }

  /** Compares every page and the gauges with what the policy says. */
  audit() {
    this.#checkSizes();
    let dirtyPages = 0;
    for (const [entry, page] of this.pages) {
      must(this.policy.find(page.key) === entry && this.policy.keyOf(entry) === page.key, 'find and keyOf agree');
      must(this.policy.tierOf(entry) === page.tier, 'every change of tier is told');
      if (page.dirty) dirtyPages++;
    }
    const gauges = this.policy.gauges();
    must(gauges.dirtyPages === dirtyPages && gauges.cleanPages === this.pages.size - dirtyPages, 'gauges are right');
    must(gauges.obp >= 0 && Number.isFinite(gauges.obp), 'OBP is a number');
  }
}

/** `count` keys from `first` on. */
export function range(first, count, step = 1) {
  return Array.from({ length: count }, (_, index) => first + index * step);
}
