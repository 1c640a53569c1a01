/**
 * Section III: the alternative to migration, which the paper tried and turned down. A dirty page that is read gets a
 * copy in DRAM, which serves later reads until the page is written, written back, or the copy is evicted.
 *
 * A copy exists only in the policy's books: it takes room and counts hits, and the listener never hears of it.
 */
import { DEMAND, type Intent } from '../contract/intent.js';
import type { Arrival } from '../parts/caches.js';
import type { Tiers } from '../parts/tiers.js';
import { DRAM, NO_ENTRY } from '../contract/policy.js';
import { Links } from '../structures/links.js';
import type { HibachiSettings } from './settings.js';
import { Hibachi } from './workflow.js';

export class ReplicatingHibachi extends Hibachi {
  private readonly hasCopy: Uint8Array;
  private readonly links: Links;
  /** The pages with a copy, least recently read first. */
  private readonly copied: number;
  private copies = 0;

  constructor(tiers: Tiers, settings: HibachiSettings) {
    super(tiers, settings);
    this.hasCopy = new Uint8Array(tiers.entryLimit);
    this.links = new Links(tiers.entryLimit, 1);
    this.copied = this.links.newLists(1);
  }

  override read(key: number, intent: Intent = DEMAND): number {
    const entry = super.read(key, intent);
    if (intent !== DEMAND) return entry;
    if (this.hasCopy[entry]) this.links.moveLast(this.copied, entry);
    else if (this.tiers.isDirty(entry)) this.copy(entry);
    return entry;
  }

  protected override servesFromDram(entry: number): boolean {
    return this.hasCopy[entry] === 1 || super.servesFromDram(entry);
  }

  protected override onWrite(entry: number): void {
    this.discardCopy(entry);
    super.onWrite(entry);
  }

  protected override settle(entry: number, arrival: Arrival): void {
    this.discardCopy(entry);
    super.settle(entry, arrival);
  }

  protected override drop(entry: number): void {
    this.discardCopy(entry);
    super.drop(entry);
  }

  protected override makeRoomInDram(): void {
    if (!this.discardColdCopy()) super.makeRoomInDram();
  }

  private copy(entry: number): void {
    const { tiers } = this;
    // One page of DRAM is left to real pages, so that a miss always finds one to replace.
    if (this.copies === tiers.dramPages - 1) {
      if (this.copies === 0) return;
      this.discardCopy(this.links.first(this.copied));
    }
    if (!tiers.hasRoom(DRAM) && !this.discardColdCopy()) this.evictClean(this.cleanCache.coldestInDram());
    this.hasCopy[entry] = 1;
    this.links.pushLast(this.copied, entry);
    this.copies++;
    tiers.dramUsed++;
  }

  /** Copies compete with DRAM's clean pages by count. */
  private discardColdCopy(): boolean {
    const oldest = this.links.first(this.copied);
    if (oldest === NO_ENTRY) return false;
    if (this.frequencies.of(oldest) > this.frequencies.of(this.cleanCache.coldestInDram())) return false;
    this.discardCopy(oldest);
    return true;
  }

  private discardCopy(entry: number): void {
    if (!this.hasCopy[entry]) return;
    this.hasCopy[entry] = 0;
    this.links.remove(entry);
    this.copies--;
    this.tiers.dramUsed--;
  }
}
