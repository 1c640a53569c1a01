/**
 * One volume's hold on its array. We write no mark into an array, so that it stays usable alone, and must tell from
 * evidence whether the cache's pages still fit it: a claim on the host, and witnesses in the cache.
 */
import { messageOf } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { mix32 } from '../../base/random.js';
import { type Completion, ignore } from '../../base/steps.js';
import type { Backing, BackingIdentity, ReadableDevice } from '../../block/backing.js';
import type { HostClaim, HostClaims } from '../../block/host-claim.js';
import { findLandmarks } from '../../block/landmarks.js';
import { PAGE_BYTES, pageAt } from '../../block/page.js';
import { type Catalog, MAX_WITNESS_BYTES, type StoreHealth, type VolumeRecord } from '../../store/store.js';
import { type Places, placesOf, Reading, scatteredPages } from './places.js';
import { ConflictError, type Evidence, judge } from './verdict.js';
import { isSample, Kind, Witnesses } from './witnesses.js';

const SCATTERED_WITNESSES = 16;
/** Write-back earns one read of a witness for this many of its own requests. */
const WRITES_PER_READ = 128;
const DIRTY_CANDIDATES = 32;

export interface OwnershipOptions {
  readonly catalog: Pick<Catalog, 'cacheId' | 'volumes' | 'save'>;
  readonly cacheHealth?: StoreHealth;
  readonly claims: HostClaims | undefined;
  readonly cachePath: string;
  /** How much of each end of an array is witnessed. */
  readonly edgeBytes: number;
  readonly log: Log;
}

/** What was learnt of a backing that has just been opened. */
export interface Examination {
  readonly claim: HostClaim | undefined;
  readonly conflict: ConflictError | undefined;
  /** The volume was held all along, and no evidence, however slight, speaks against its clean pages. */
  readonly isUndisturbed: boolean;
  readonly reading: Reading;
}

/** The witnesses that a backing will have once it is held. */
export interface Survey extends Pick<Examination, 'claim' | 'conflict' | 'isUndisturbed'> {
  readonly changeStamp: string | undefined;
  readonly places: Places;
  readonly witnesses: Witnesses;
  /** By page, why it could not be read. That is a fault of the array's health, and no conflict. */
  readonly unreadable: ReadonlyMap<number, unknown>;
}

/** An array that is being served, as far as witnesses need it. */
export interface WitnessSource extends ReadableDevice {
  /** Reads these pages, and nominates each as its kind. */
  readWitnesses(kinds: ReadonlyMap<number, Kind>): Promise<void>;
}

export class Ownership {
  witnesses: Witnesses;
  /** Hosts have been served since the start. */
  private inUse = false;
  private places: Places = { kinds: new Map(), tables: [] };
  private placesAreStale = false;
  /** Something was written since the last checkpoint. */
  private isBehind = false;
  private saving: Promise<void> | undefined;
  private claiming: Promise<void> | undefined;
  /** Pages that hosts wrote lately, from which to sample what lies under dirty data. */
  private readonly writtenPages: number[] = [];
  private hostWrites = 0;
  private earnedReads = 0;
  /** The witnesses that disagreed last time. Looking at one of them is enough to say the same again. */
  private changedPages: readonly number[] = [];
  /** Why the claim has fallen behind. Meanwhile a copy of the cache could age without being known as old. */
  claimProblem: string | undefined;
  private claimedGeneration: number | undefined;
  private claimingFailure: Promise<void> | undefined;

  constructor(
    private readonly record: VolumeRecord,
    private readonly options: OwnershipOptions,
  ) {
    const { fingerprint, witnesses } = record;
    this.witnesses = fingerprint ? Witnesses.ofFingerprint(fingerprint) : Witnesses.decode(witnesses);
  }

  /** Gathers the evidence on a backing, and has it judged. `takeOver` leaves another cache's claim out. It writes nothing. */
  async examine(
    device: ReadableDevice,
    identity: BackingIdentity,
    dirtyBytes: number,
    takeOver = false,
  ): Promise<Examination> {
    const { facts } = this.record;
    const { catalog, claims } = this.options;
    const isNew = !catalog.volumes.includes(this.record);
    const isHeld = facts.held || dirtyBytes > 0;
    const claim = await claims?.read(identity);
    const isMoved = identity.id !== facts.identity.id;
    const isForeign = isNew || claim?.cacheId !== catalog.cacheId || (isMoved && claim.volume !== facts.name);
    // Who had a disk before the volume was copied onto it says nothing of the copy.
    const isBygone = isMoved && !claim?.held;
    const known: Evidence = {
      volume: facts.name,
      location: identity.location,
      standing: isNew ? 'new' : this.inUse ? 'in use' : isHeld ? 'held' : 'released',
      dirtyBytes,
      cacheId: catalog.cacheId,
      generation: facts.generation,
      claim: isForeign && (takeOver || isBygone) ? undefined : claim,
      identified: identity.kind !== 'nbd' && !identity.id.startsWith('given:'),
      resized: device.info.sizeBytes !== facts.sizeBytes,
      changedPages: [],
    };
    const reading = new Reading(device);
    const evidence = judge(known) ? known : { ...known, changedPages: await this.findChanges(reading) };
    const conflict = judge(evidence);
    const keptHold = facts.held && !isMoved && (!claim || (!isForeign && claim.held && !claim.cacheFailed));
    const isUndisturbed = keptHold && !conflict && evidence.changedPages.length === 0;
    return {
      claim,
      reading,
      isUndisturbed,
      conflict: conflict && new ConflictError(conflict, evidence, catalog.volumes.length > 1),
    };
  }

  /** The backing's writes must all be flushed. */
  async survey(backing: Backing, { reading, claim, conflict, ...examination }: Examination): Promise<Survey> {
    const changeStamp = await backing.changeStamp?.();
    const isUndisturbed = examination.isUndisturbed && (this.record.facts.changeStamp ?? changeStamp) === changeStamp;
    const places = await this.findPlaces(backing);
    const samples = [...this.witnesses.places()].filter(([, kind]) => isSample(kind));
    const scattered = samples.length > 0 ? [] : scatteredPages(backing.info.sizeBytes, SCATTERED_WITNESSES);
    const kinds = new Map([...scattered.map((page) => [page, Kind.Read] as const), ...samples, ...places.kinds]);
    await reading.read(kinds.keys());
    const witnesses = new Witnesses();
    for (const [page, kind] of kinds) if (reading.found.has(page)) witnesses.add(page, kind, reading.found.get(page)!);
    return { claim, conflict, isUndisturbed, changeStamp, places, witnesses, unreadable: reading.unreadable };
  }

  /**
   * Makes the array ours, with these witnesses, and stores whatever else was changed in the record before the call.
   * The cache says "held" only once the claim does, so no crash makes another cache's old claim look like a take-over.
   */
  hold(survey: Survey): Promise<void> {
    return this.track(this.takeHold(survey));
  }

  /** For a stop. With `release`, the array holds everything and may be used alone. */
  async leave(release: boolean): Promise<void> {
    await this.claiming;
    this.witnesses.promote(this.places.kinds);
    if (release) this.record.facts.held = false;
    await this.advance(!release);
  }

  /** For a volume that is about to leave the cache. */
  async relinquish(): Promise<void> {
    if (await this.holdsClaim()) await this.advance(false);
  }

  /** For a cache that has been destroyed, and so can store no generation. */
  async surrender(): Promise<void> {
    if (await this.holdsClaim()) await this.writeClaim(this.record.facts.generation + 1, false);
  }

  /** Before the record names another backing, so that no crash makes that one's old claim look like a take-over. */
  async moveClaim(identity: BackingIdentity): Promise<void> {
    const { generation } = this.record.facts;
    if (await this.holdsClaim()) await this.writeClaim(generation, false);
    await this.writeClaim(generation, true, identity);
  }

  /** The rule "witnesses first": the change may be sent once `saved` has completed. Call `end` after it. */
  announce(
    offsetBytes: number,
    lengthBytes: number,
    content: Uint8Array | 'zeroes' | 'anything',
  ): { saved: Completion; end: (succeeded: boolean) => void } {
    const { witnesses } = this;
    const change = witnesses.announce(offsetBytes, lengthBytes, content);
    const overlaps = ([from, length]: readonly number[]): boolean =>
      from < offsetBytes + lengthBytes && offsetBytes < from + length;
    const end = (succeeded: boolean): void => {
      witnesses.end(change, succeeded);
      this.placesAreStale ||= this.places.tables.some(overlaps);
    };
    this.earnedReads = Math.min(DIRTY_CANDIDATES, this.earnedReads + 1 / WRITES_PER_READ);
    this.isBehind = true;
    const hadStamp = this.record.facts.changeStamp !== undefined;
    this.record.facts.changeStamp = undefined;
    if (change.mustSave || hadStamp) this.save().catch(ignore);
    return { saved: this.hasCacheFailed ? this.claimCacheFailure() : this.saving, end };
  }

  get lacksStamp(): boolean {
    return this.record.facts.changeStamp === undefined;
  }

  /** The array has this stamp, and no change is under way. The next checkpoint or stop stores it. */
  noteStamp(changeStamp: string): void {
    this.record.facts.changeStamp = changeStamp;
    this.isBehind = true;
  }

  /** A cache that has failed cannot revoke its clean pages, so the claim tells the next start to drop them. */
  claimCacheFailure(): Promise<void> {
    const write = async (): Promise<void> => {
      await this.claiming;
      if (this.claimedGeneration !== undefined) await this.writeClaim(this.claimedGeneration, true);
    };
    return (this.claimingFailure ??= this.track(write()).catch(ignore));
  }

  noteHostWrite(offsetBytes: number): void {
    this.isBehind = true;
    const count = ++this.hostWrites;
    const index = count <= DIRTY_CANDIDATES ? count - 1 : (mix32(count) >>> 0) % (8 * DIRTY_CANDIDATES);
    if (index < DIRTY_CANDIDATES) this.writtenPages[index] = pageAt(offsetBytes);
  }

  noteGrowth(): void {
    this.placesAreStale = this.isBehind = true;
  }

  /** Raises the generation and takes new witnesses, if anything was written since the last time. False if not. */
  checkpoint(): boolean {
    if (!this.isBehind || this.claiming) return false;
    this.isBehind = false;
    this.witnesses.promote(this.places.kinds);
    this.track(this.advance(true)).then(
      () => (this.claimProblem = undefined),
      (error: unknown) => {
        if (!this.claimProblem) this.options.log.warn({ volume: this.record.facts.name }, messageOf(error));
        this.claimProblem = messageOf(error);
        this.isBehind = true;
      },
    );
    return true;
  }

  /**
   * Reads what cannot be had for free: new partitions' starts, and what lies under dirty pages. Of the latter it reads
   * as many as write-back has earned, or all that it has in mind before a stop.
   */
  async gather(array: WitnessSource, isDirty: (page: number) => boolean, stopping: boolean): Promise<void> {
    if (this.placesAreStale) this.places = await this.findPlaces(array);
    const known = this.witnesses.places();
    const isWanted = (page: number): boolean =>
      !known.has(page) && isDirty(page) && (page + 1) * PAGE_BYTES <= array.info.sizeBytes;
    const samples = [...new Set(this.writtenPages)].filter(isWanted).slice(0, stopping ? Infinity : this.earnedReads);
    if (!stopping) this.earnedReads -= samples.length;
    const missing = [...this.places.kinds].filter(([page]) => !known.has(page));
    if (samples.length + missing.length === 0) return;
    await array.readWitnesses(new Map([...samples.map((page) => [page, Kind.UnderDirty] as const), ...missing]));
    this.isBehind = true;
  }

  private get hasCacheFailed(): boolean {
    return this.options.cacheHealth?.state === 'failed';
  }

  /** False if another cache, or a newer copy of this one, has taken it. */
  private async holdsClaim(): Promise<boolean> {
    await this.claiming;
    const { identity, generation } = this.record.facts;
    const claim = await this.options.claims?.read(identity);
    return claim?.held === true && claim.cacheId === this.options.catalog.cacheId && claim.generation <= generation;
  }

  private async takeHold({ claim, places, witnesses, changeStamp }: Survey): Promise<void> {
    const { facts } = this.record;
    facts.changeStamp = changeStamp;
    [this.places, this.witnesses, this.changedPages] = [places, witnesses, []];
    this.record.fingerprint = undefined;
    facts.generation = Math.max(facts.generation, claim?.generation ?? 0);
    await this.advance(true);
    this.inUse = true;
    if (facts.held) return;
    facts.held = true;
    await this.commitHeld();
  }

  /** Whoever writes the last word on the claim waits for this. */
  private track(work: Promise<void>): Promise<void> {
    const claiming = Promise.allSettled([this.claiming, work]).then(() => {
      if (this.claiming === claiming) this.claiming = undefined;
    });
    this.claiming = claiming;
    return work;
  }

  /** While a partition table cannot be read, the places that it gave before stay. */
  private async findPlaces(device: ReadableDevice): Promise<Places> {
    this.placesAreStale = false;
    const landmarks = await findLandmarks(device).catch(ignore);
    const places = placesOf(landmarks ?? { starts: [], tables: [] }, device.info.sizeBytes, this.options.edgeBytes);
    if (landmarks) return places;
    this.placesAreStale = true;
    for (const [page, kind] of this.witnesses.places()) if (!isSample(kind)) places.kinds.set(page, kind);
    return places;
  }

  private async findChanges(reading: Reading): Promise<readonly number[]> {
    const differs = (page: number): boolean => {
      const found = reading.found.get(page);
      return found !== undefined && !this.witnesses.agree(page, found);
    };
    const suspect = this.changedPages.slice(0, 1);
    await reading.read(suspect);
    if (suspect.some(differs)) return this.changedPages;
    const pages = [...this.witnesses.places().keys()];
    await reading.read(pages);
    return (this.changedPages = pages.filter(differs));
  }

  /** The generation is durable in the cache first, so only an old copy of the cache is ever behind its claim. */
  private async advance(held: boolean): Promise<void> {
    const generation = ++this.record.facts.generation;
    await this.commitGeneration();
    await this.writeClaim(generation, held);
  }

  private commitGeneration(): Promise<void> {
    return this.save();
  }

  private commitHeld(): Promise<void> {
    return this.options.catalog.save();
  }

  /** Changes to the array wait for it. If the cache device has failed, draining it matters more than a later alarm. */
  private save(): Promise<void> {
    this.record.witnesses = this.witnesses.encode(MAX_WITNESS_BYTES);
    const saved = this.commitWitnesses();
    const saving: Promise<void> = saved.catch(ignore).then(() => {
      if (this.saving === saving) this.saving = undefined;
    });
    this.saving = saving;
    return saved;
  }

  private commitWitnesses(): Promise<void> {
    return this.options.catalog.save();
  }

  private async writeClaim(generation: number, held: boolean, identity = this.record.facts.identity): Promise<void> {
    const { claims, catalog, cachePath } = this.options;
    const { name } = this.record.facts;
    const claim = { cacheId: catalog.cacheId, cachePath, volume: name, held, generation };
    this.claimedGeneration = held ? generation : undefined;
    await claims?.write(identity, this.hasCacheFailed ? { ...claim, cacheFailed: true } : claim);
  }
}
