/** The volumes' comings and goings: opening their backings, attaching, growing, releasing and removing. */
import { HibachiError, messageOf } from '../../base/errors.js';
import { ignore, withinTime } from '../../base/steps.js';
import { formatTime } from '../../base/units.js';
import type { Backing, BackingIdentity } from '../../block/backing.js';
import type { Export, ExportTable } from '../../block/export.js';
import { PAGE_BYTES } from '../../block/page.js';
import type { StoreVolume, VolumeRecord } from '../../store/store.js';
import { Ownership, type OwnershipOptions, type Survey } from '../ownership/ownership.js';
import { ConflictError, type Trust } from '../ownership/verdict.js';
import { type AttachOptions, checkFits, checkNotAttached, newVolumeFacts, retireLun } from './attachment.js';
import { Service, type ServiceOptions } from './service.js';
import type { VolumeSettings } from './settings.js';
import { Volume } from './volume.js';

/** A stop waits this long for changes that have begun, and again for the reads of new witnesses. */
const LAST_LOOK_MS = 3000;

export type OpenBacking = (identity: BackingIdentity, options: { readOnly: boolean; name: string }) => Promise<Backing>;

/** What the operator has said of a conflict, in case there is one. */
export interface Overruling {
  readonly trust?: Trust;
  readonly takeOver?: boolean;
}

export interface VolumeSetOptions extends ServiceOptions {
  /** Filled here, by each volume's index in the store. */
  readonly byIndex: Volume[];
  readonly openBacking: OpenBacking;
  readonly ownership: OwnershipOptions;
  readonly settingsOf: (record: VolumeRecord) => VolumeSettings;
}

export class VolumeSet implements ExportTable {
  /** Oldest first. */
  readonly all: Volume[] = [];
  private readonly listeners = new Set<() => void>();
  private closed = false;

  constructor(private readonly options: VolumeSetOptions) {
    for (const pages of options.store.volumes) this.add(pages);
  }

  /** The volumes whose backing has been accepted. */
  served(): (Volume & { readonly service: Service })[] {
    return this.all.filter((volume): volume is Volume & { service: Service } => volume.service !== undefined);
  }

  list(): readonly Export[] {
    return this.served().flatMap(({ service }) => (service.hidden ? [] : service.export));
  }

  find(name: string): Export | undefined {
    const { defaultLun } = this.options.store.catalog.facts;
    return this.list().find((each) => (name === '' ? each.scsi.lun === defaultLun : each.name === name));
  }

  onChange(listener: () => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  named(name: string): Volume {
    const volume = this.all.find((candidate) => candidate.name === name);
    if (volume) return volume;
    const names = this.all.map((other) => other.name).join(', ');
    throw new HibachiError(`there is no volume ${JSON.stringify(name)}: the cache has ${names || 'none'}`);
  }

  /** The one that is named, or else all. */
  chosen(name: string | undefined): Volume[] {
    return name === undefined ? [...this.all] : [this.named(name)];
  }

  /** Opens the backing of a volume that has none, or whose backing has left. A failure becomes its `refusal`. */
  async reopen(volume: Volume, trust?: Trust, quiet = false): Promise<void> {
    if (volume.opening || (volume.service && !volume.service.array.gone)) return;
    const { identity, readOnly, name } = volume.record.facts;
    volume.opening = true;
    try {
      const backing = await this.options.openBacking(identity, { readOnly, name });
      await closingOnFailure(backing, async () => {
        checkFits(volume, backing);
        await this.accept(volume, backing, await this.look(volume.ownership, backing, volume, { trust }), trust);
      });
    } catch (error) {
      if (this.closed || volume.detached) return;
      const isNews = volume.refusal?.message !== messageOf(error);
      volume.refusal = error instanceof Error ? error : new Error(messageOf(error));
      if (isNews && !(quiet && error instanceof ConflictError)) this.reportRefusal(volume);
    } finally {
      volume.opening = false;
    }
  }

  reportRefusal({ name, refusal }: Volume): void {
    this.options.log.error({ volume: name }, `not served: ${refusal?.message}`);
  }

  async attach(backing: Backing, { takeOver, ...options }: AttachOptions): Promise<void> {
    const { store, log } = this.options;
    await closingOnFailure(backing, async () => {
      const facts = newVolumeFacts(store.catalog, backing, options);
      const none = Buffer.alloc(0);
      const draft = { id: 0, facts, witnesses: none, warmList: none, exportState: new Map() };
      const looking = this.look(new Ownership(draft, this.options.ownership), backing, undefined, { takeOver });
      const survey = await this.inTime(backing, looking);
      const volume = this.add(store.addVolume(facts));
      const { defaultLun } = store.catalog.facts;
      store.catalog.facts.defaultLun ??= facts.lun;
      volume.opening = true;
      try {
        await this.accept(volume, backing, survey, undefined);
      } catch (error) {
        store.catalog.facts.defaultLun = defaultLun;
        await this.discard(volume).catch(ignore);
        throw error;
      } finally {
        volume.opening = false;
      }
    });
    log.info({ volume: options.name, backing: backing.identity.location }, 'attached');
  }

  adopt(name: string, backing: Backing, overruling: Overruling): Promise<void> {
    return closingOnFailure(backing, async () => {
      const volume = this.named(name);
      if ((volume.service && !volume.service.array.gone) || volume.opening) {
        throw new HibachiError(`volume ${name} is using its backing: stop the server, then adopt the new one`);
      }
      const others = this.all.filter((other) => other !== volume).map((other) => other.record.facts);
      checkNotAttached(others, backing);
      checkFits(volume, backing);
      volume.opening = true;
      try {
        const survey = await this.inTime(backing, this.look(volume.ownership, backing, volume, overruling));
        await this.accept(volume, backing, { ...survey, isUndisturbed: false }, overruling.trust);
      } finally {
        volume.opening = false;
      }
    });
  }

  /** Takes the volume out of the hosts' sight, or puts it back. */
  hide(service: Service, hidden: boolean): void {
    service.hidden = hidden || this.closed;
    this.changed();
  }

  /** Gives up whatever is dirty, and the hold on the array. */
  async remove(volume: Volume): Promise<void> {
    retireLun(this.options.store.catalog, volume.record.facts.lun);
    await this.discard(volume);
  }

  /** Asks the backing for a sign of life, and serves one that has grown at its new size once that size is stored. */
  async probe(volume: Volume, { array, device, hidden }: Service): Promise<void> {
    await array.probe();
    const { sizeBytes, geometry } = array.info;
    const hasGrown = sizeBytes > device.info.sizeBytes && !hidden && !array.gone;
    if (!hasGrown && geometry === device.info.geometry) return;
    if (hasGrown) {
      checkFits(volume, { info: array.info, identity: volume.record.facts.identity });
      volume.record.facts.sizeBytes = sizeBytes;
      await this.commitSize();
      device.info.sizeBytes = Math.max(sizeBytes, device.info.sizeBytes);
      volume.ownership.noteGrowth();
      this.options.log.info({ volume: volume.name, sizeBytes }, 'the backing has grown');
    }
    device.info.geometry = geometry;
    volume.configure();
    this.changed();
  }

  /** Reads the witnesses that a volume lacks. */
  gatherWitnesses({ ownership, pages }: Volume, { array }: Service, stopping: boolean): Promise<void> {
    return ownership.gather(array, (page) => this.options.store.isRecorded(pages.firstKey + page), stopping);
  }

  stop(): void {
    this.closed = true;
    for (const { service } of this.served()) service.stop();
  }

  /** After `stop`. Gives the changes that have begun a moment to end, and flushes those that went to the array. */
  async finishChanges({ array, device }: Service): Promise<void> {
    await withinTime(this.options.clock, LAST_LOOK_MS, device.quiesce(), () => new Error('late')).catch(ignore);
    await array.flushHostWrites();
  }

  /** After `stop`, once the store has settled. Releases the volume if that is allowed and its array holds everything. */
  async leave(volume: Volume, service: Service, mayRelease: boolean): Promise<void> {
    const { array, device } = service;
    const release = mayRelease && volume.pages.unwrittenPages === 0 && device.isQuiet && array.isSettled;
    const briefly = (work: Promise<void>): Promise<void> =>
      withinTime(this.options.clock, LAST_LOOK_MS, work, () => new Error('late')).catch(ignore);
    if (volume.pages.hasUnrecordedClean && !array.isStalled) await briefly(service.recordClean());
    if (!release && !service.isStuck) {
      const lastLook = async (): Promise<void> => {
        if (volume.ownership.witnesses.hasUnflushed) await array.flushForWitnesses();
        await array.takeStamp(true);
        await this.gatherWitnesses(volume, service, true);
      };
      await briefly(lastLook());
    }
    await volume.ownership.leave(release);
  }

  private add(pages: StoreVolume): Volume {
    const { ownership, settingsOf, byIndex } = this.options;
    const volume = new Volume(pages, new Ownership(pages.record, ownership), settingsOf(pages.record));
    byIndex[pages.index] = volume;
    this.all.push(volume);
    return volume;
  }

  /** Asks for the verdict on a backing, and reads its new witnesses. It changes nothing. */
  private async look(
    ownership: Ownership,
    backing: Backing,
    volume: Volume | undefined,
    { trust, takeOver }: Overruling,
  ): Promise<Survey> {
    if (!backing.info.readOnly) await this.flushEarlierWrites(backing);
    const dirtyBytes = (volume?.pages.unwrittenPages ?? 0) * PAGE_BYTES;
    const examination = await ownership.examine(backing, backing.identity, dirtyBytes, takeOver);
    const { conflict } = examination;
    if (conflict && !(trust && conflict.settledBy === 'trust')) throw conflict;
    return ownership.survey(backing, examination);
  }

  /** A killed server may have left writes in the array's cache. Witnesses, and a host's next flush, must cover them. */
  private async flushEarlierWrites(backing: Backing): Promise<void> {
    await backing.flush();
  }

  /** For operators' changes: they run one at a time, so one that hung would hold up all others. */
  private inTime<T>({ identity }: Backing, work: Promise<T>): Promise<T> {
    const limitMs = this.options.timeoutMs();
    const message = `${identity.location} has not answered for ${formatTime(limitMs)}: check it, and try again`;
    return withinTime(this.options.clock, limitMs, work, () => new HibachiError(message));
  }

  /** Holds the backing, and serves the volume on it. */
  private async accept(volume: Volume, backing: Backing, survey: Survey, trust: Trust | undefined): Promise<void> {
    const { placement, log } = this.options;
    const { record, pages, ownership } = volume;
    const checkWanted = (): void => {
      if (this.closed) throw new HibachiError('the cache is closing');
      if (volume.detached) throw new HibachiError(`volume ${volume.name} was detached`);
    };
    checkWanted();
    const discards = survey.conflict !== undefined && trust === 'backing';
    if (survey.conflict) log.warn({ volume: volume.name }, `${survey.conflict.finding}; the ${trust} wins`);
    if (!survey.isUndisturbed || trust !== undefined || volume.service) await this.dropDoubtfulPages(pages);
    checkWanted();
    const { sizeBytes, sectorBytes } = backing.info;
    if (backing.identity.id !== record.facts.identity.id) await ownership.moveClaim(backing.identity);
    Object.assign(record.facts, { identity: backing.identity, sizeBytes, sectorBytes });
    backing.checkReconnections?.(async (found) => {
      checkFits(volume, { info: found.info, identity: backing.identity });
      const { conflict } = await ownership.examine(found, backing.identity, pages.unwrittenPages * PAGE_BYTES);
      if (conflict) throw conflict;
    });
    if (discards) await this.holdWithoutDirtyPages(volume, survey);
    else await ownership.hold(survey);
    // Anything may have happened to an array while it was away.
    if (volume.service) await placement.forgetVolume(pages);
    checkWanted();

    if (volume.refusal || volume.service) log.info({ volume: volume.name }, 'the backing is back');
    const isNew = !volume.service;
    volume.service?.array.replace(backing);
    volume.service ??= new Service(volume, backing, this.options);
    volume.refusal = undefined;
    pages.stuck = false;
    volume.configure();
    for (const [page, error] of survey.unreadable)
      volume.service.array.noteUnreadable(page * PAGE_BYTES, PAGE_BYTES, error);
    this.changed();
    if (!isNew) return;
    await placement.restoreHeld(pages);
    await placement.restoreStored(pages);
  }

  /** Before the hold stores new evidence, after which no start could tell that there was doubt. */
  private dropDoubtfulPages(pages: StoreVolume): Promise<void> {
    return pages.dropClean();
  }

  /** They must go even if the claim cannot be written, or the next try would find no conflict, and write them back. */
  private async holdWithoutDirtyPages({ record, pages, ownership }: Volume, survey: Survey): Promise<void> {
    const { store } = this.options;
    record.id = store.catalog.facts.nextVolumeId++;
    try {
      await ownership.hold(survey);
    } finally {
      if (!store.health.failure) await pages.discard();
    }
  }

  private commitSize(): Promise<void> {
    return this.options.store.catalog.save();
  }

  private async discard(volume: Volume): Promise<void> {
    const { placement, log } = this.options;
    const { service, pages } = volume;
    service?.stop();
    volume.detached = true;
    this.all.splice(this.all.indexOf(volume), 1);
    this.changed();
    // The claim goes first: after a crash, a volume can take its claim again, but nobody could release one without it.
    const [released] = await Promise.allSettled([volume.ownership.relinquish()]);
    try {
      await pages.remove();
    } finally {
      await service?.array.close().catch((error) => log.warn({ volume: volume.name }, messageOf(error)));
    }
    await placement.forgetVolume(pages);
    if (released.status === 'rejected') throw released.reason;
  }

  private changed(): void {
    for (const listener of this.listeners) listener();
  }
}

async function closingOnFailure<T>(backing: Backing, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    await backing.close().catch(ignore);
    throw error;
  }
}
