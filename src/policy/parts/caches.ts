/** The two halves of a hybrid cache. Each keeps its pages in an order; `Tiers` knows where they are. */
import type { Tier } from '../contract/policy.js';

/** Why a page enters a tier's order. */
export const READ = 0;
export const WRITTEN_BACK = 1;
/** The coldest page of DRAM, now in NVRAM. */
export const DEMOTED = 2;
/** The hottest clean page of NVRAM, now in DRAM. */
export const PROMOTED = 3;
export type Arrival = typeof READ | typeof WRITTEN_BACK | typeof DEMOTED | typeof PROMOTED;

/** Where there is no such page, each query gives `NO_ENTRY`. */
export interface CleanCache {
  add(entry: number, tier: Tier, arrival: Arrival): void;
  remove(entry: number, tier: Tier): void;
  /** The next page to lose, of both tiers. */
  coldest(): number;
  coldestInDram(): number;
  hottestInNvram(): number;
  /** Whether this page of NVRAM, which is in no order just now, deserves the place of DRAM's coldest. */
  deservesDram(entry: number, arrival: Arrival): boolean;
}

/** One eviction releases at most this many pages (64 MiB), so that no call takes long. */
export const MAX_RELEASE_PAGES = 16384;

export interface DirtyCache {
  /** The page has just become dirty. */
  add(entry: number): void;
  /** The page was written again. */
  refresh(entry: number): void;
  remove(entry: number): void;
  /** Removes the pages to write back next, at least one, and gives them in ascending order. Not called when empty. */
  takeNext(): number[];
  /** Stands in for `takeNext` when the pages will stay cached, so that taking more than needed loses no hits. */
  takeToDrain?(): number[];
}
