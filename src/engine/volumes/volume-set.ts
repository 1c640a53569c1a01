/** The volumes' comings and goings: opening and checking their backings, attaching, growing and removing. */
import type { Backing, BackingIdentity } from '../../block/backing.js';
import { BlockError, HibachiError, messageOf } from '../../base/errors.js';
import type { Export, ExportTable } from '../../block/export.js';
import type { Log } from '../../base/log.js';
import { volumeIndexOf } from '../../block/page.js';
import { formatTime } from '../../base/units.js';
import { changedBehindCache, checkFits, checkNotAttached, newVolumeFacts } from './attachment.js';
import type { Cache } from '../memory/placement.js';
import type { Catalog, VolumeRecord } from '../../store/format/catalog.js';
import { fingerprintsAgree, takeFingerprint } from '../ownership/witnesses.js';
import type { AttachOptions } from '../management.js';
import { Service } from './service.js';
import type { SettingsStack } from '../settings-stack.js';
import { isNewest } from '../../store/space/slot-table.js';
import { ignore, withinTime } from '../../base/steps.js';
import type { Tuning } from '../tuning.js';
import { Volume } from './volume.js';

export type Trust = 'cache' | 'backing';
export type OpenBacking = (identity: BackingIdentity, options: { readOnly: boolean; name: string }) => Promise<Backing>;

export class VolumeSet implements ExportTable {
  /** Oldest first. */
  readonly all: Volume[] = [];
  readonly services = new Map<Volume, Service>();
  private readonly listeners = new Set<() => void>();
  /** Volumes whose backing is being opened. */
  private readonly opening = new Set<Volume>();
  private readonly catalog: Catalog;
  private closed = false;
  private readonly timeoutMs = (): number => this.settings.current['write-timeout'];

  constructor(
    private readonly cache: Cache,
    private readonly settings: SettingsStack,
    private readonly openBacking: OpenBacking,
    private readonly tuning: Tuning,
    private readonly log: Log,
  ) {
    this.catalog = cache.buffer.media.catalog;
    this.catalog.volumes.forEach((record, index) => this.add(index, record));
    cache.buffer.claimRecovered();
  }

  list(): readonly Export[] {
    return this.all.flatMap((volume) => this.exportOf(volume) ?? []);
  }

  find(name: string): Export | undefined {
    const volume = name === '' ? this.all.at(0) : this.all.find((candidate) => candidate.name === name);
    return volume && this.exportOf(volume);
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

  /** Tries to serve a volume that is missing. A failure becomes the volume's problem. */
  async reopen(volume: Volume, trust?: Trust): Promise<void> {
    if (this.opening.has(volume) || this.services.has(volume)) return;
    const { identity, readOnly, name } = volume.record.facts;
    this.opening.add(volume);
    try {
      await this.serve(volume, await this.openBacking(identity, { readOnly, name }), trust);
    } catch (error) {
      if (this.closed || volume.removed) return;
      const message = messageOf(error);
      if (volume.problem?.message !== message) this.log.error({ volume: volume.name }, `not served: ${message}`);
      volume.problem = new BlockError('EIO', message, { cause: error });
    } finally {
      this.opening.delete(volume);
    }
  }

  async attach(backing: Backing, options: AttachOptions): Promise<void> {
    const { volume } = await closingOnFailure(backing, async () => {
      const facts = newVolumeFacts(this.catalog, backing, options);
      const fingerprint = await this.inspectInTime(backing);
      const index = this.cache.buffer.freeIndex();
      if (index < 0) throw new HibachiError('a detached volume is still being cleared: try again in a moment');
      const id = this.catalog.facts.nextVolumeId++;
      const record: VolumeRecord = { id, facts, fingerprint, exportState: new Map(), warmList: Buffer.alloc(0) };
      this.catalog.volumes.push(record);
      await this.catalog.save();
      this.checkOpen();
      return this.start(this.add(index, record), backing);
    });
    this.log.info({ volume: volume.name, backing: backing.identity.location }, 'attached');
  }

  async adopt(name: string, backing: Backing, trust: Trust | undefined): Promise<void> {
    const volume = await closingOnFailure(backing, async () => {
      const wanted = this.named(name);
      if (this.services.has(wanted) || this.opening.has(wanted)) {
        throw new HibachiError(`volume ${name} is using its backing: stop the server, then adopt the new one`);
      }
      const others = this.all.filter((other) => other !== wanted).map((other) => other.record.facts);
      checkNotAttached(others, backing);
      this.opening.add(wanted);
      return wanted;
    });
    const inspect = (): Promise<Buffer> => this.inspectInTime(backing);
    await this.serve(volume, backing, trust, inspect).finally(() => this.opening.delete(volume));
  }

  /** Takes the volume out of the hosts' sight, or puts it back. */
  hide(service: Service, hidden: boolean): void {
    service.device.closed = hidden || this.closed;
    this.changed();
  }

  /** Gives up whatever is dirty. Once the record is gone, recovery takes the volume's headers for stale. */
  async remove(volume: Volume): Promise<void> {
    const { cache, catalog } = this;
    const service = this.services.get(volume);
    service?.stop();
    volume.removed = true;
    // Keeps the index from being given to another volume until nothing refers to it.
    volume.account.used++;
    if (service) {
      // A change that hangs on the array may go on much later, with keys that hold the index.
      volume.account.used++;
      void service.device.quiesce().then(() => volume.account.used--);
    }
    this.services.delete(volume);
    for (const [list, item] of [
      [this.all, volume],
      [catalog.volumes, volume.record],
      [cache.buffer.pool.accounts, volume.account],
    ] as [unknown[], unknown][]) {
      list.splice(list.indexOf(item), 1);
    }
    this.changed();
    try {
      await catalog.save();
    } finally {
      await service?.array.backing.close();
    }
    await this.discardPages(volume);
    await cache.eachBoundEntry((entry) => {
      const key = cache.policy.keyOf(entry);
      if (volumeIndexOf(key) === volume.index) cache.policy.forget(key);
    });
    // The next volume with this index must not find these pages, and signatures do not tell whose they are.
    cache.store?.clear();
    volume.account.used--;
  }

  /** Serves a backing that has grown at its new size, once that size is stored. */
  async refresh({ array, device, volume }: Service): Promise<void> {
    await array.backing.refresh();
    const { sizeBytes, geometry } = array.backing.info;
    device.info.geometry = geometry;
    if (sizeBytes <= device.info.sizeBytes || device.closed) return;
    checkFits(volume, array.backing);
    volume.record.facts.sizeBytes = sizeBytes;
    await this.catalog.save();
    device.info.sizeBytes = Math.max(sizeBytes, device.info.sizeBytes);
    this.log.info({ volume: volume.name, sizeBytes }, 'the backing has grown');
    this.changed();
  }

  stop(): void {
    this.closed = true;
    for (const service of this.services.values()) service.stop();
  }

  private add(index: number, record: VolumeRecord): Volume {
    const { buffer, clock } = this.cache;
    const settings = this.settings.forVolume(record);
    const volume = buffer.addVolume(
      index,
      (dirty) => new Volume(index, record, dirty, settings, clock, this.timeoutMs),
    );
    volume.account.stuck = true;
    this.all.push(volume);
    return volume;
  }

  private serve(
    volume: Volume,
    backing: Backing,
    trust: Trust | undefined,
    inspect = () => this.inspect(backing),
  ): Promise<void> {
    return closingOnFailure(backing, async () => {
      const { record } = volume;
      checkFits(volume, backing);
      const fingerprint = await inspect();
      const checkWanted = (): void => {
        this.checkOpen();
        if (volume.removed) throw new HibachiError(`volume ${volume.name} was detached`);
      };
      checkWanted();
      const conflict = volume.dirty.total > 0 && !fingerprintsAgree(record.fingerprint, fingerprint);
      if (conflict && !trust) throw changedBehindCache(volume, backing);
      // A new id disowns all of the old headers in one step.
      const discards = conflict && trust === 'backing';
      if (discards) record.id = this.catalog.facts.nextVolumeId++;
      if (conflict)
        this.log.warn({ volume: volume.name }, `the backing was changed without the cache; the ${trust} wins`);

      const { sizeBytes, sectorBytes } = backing.info;
      const facts = { ...record.facts, identity: backing.identity, sizeBytes, sectorBytes };
      if (!fingerprint.equals(record.fingerprint) || JSON.stringify(facts) !== JSON.stringify(record.facts)) {
        Object.assign(record.facts, facts);
        record.fingerprint = fingerprint;
        await this.catalog.save();
      }
      if (discards) await this.discardPages(volume);
      checkWanted();
      this.start(volume, backing);
      await this.cache.restoreDirty((owner) => owner === volume);
    });
  }

  /** Flushes first: a killed server may have left writes in the array's cache, which a host's next flush must cover. */
  private async inspect(backing: Backing): Promise<Buffer> {
    if (!backing.info.readOnly) await backing.flush();
    return takeFingerprint(backing, this.tuning.fingerprintBytes);
  }

  /** For operators' changes: they run one at a time, so one that hung would hold up all others. */
  private inspectInTime(backing: Backing): Promise<Buffer> {
    const limitMs = this.timeoutMs();
    const message = `${backing.identity.location} has not answered for ${formatTime(limitMs)}: check it, and try again`;
    return withinTime(this.cache.clock, limitMs, this.inspect(backing), () => new HibachiError(message));
  }

  private start(volume: Volume, backing: Backing): Service {
    const service = new Service(this.cache, volume, backing, this.timeoutMs, this.tuning, this.log);
    if (volume.problem) this.log.info({ volume: volume.name }, 'the backing is back');
    volume.problem = undefined;
    volume.account.stuck = false;
    this.services.set(volume, service);
    this.changed();
    return service;
  }

  private async discardPages(volume: Volume): Promise<void> {
    const { buffer } = this.cache;
    await this.cache.eachSlot((slot, state) => {
      if (!isNewest(state) || buffer.volumeOf(slot) !== volume) return;
      this.cache.policy.forget(buffer.slots.keyOf(slot));
      buffer.discard(slot);
    });
    await buffer.committer.settle();
  }

  private exportOf(volume: Volume): Export | undefined {
    const service = this.services.get(volume);
    return service?.device.closed ? undefined : service?.export;
  }

  private checkOpen(): void {
    if (this.closed) throw new HibachiError('the cache is closing');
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
