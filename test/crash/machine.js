import { FakeArray, FakeDrive, FakeMemory } from './devices.js';
import { Medium } from './medium.js';
import { World } from './world.js';

export const PAGE = 4096;
export const MEDIA = ['pmem', 'mapped file', 'drive 512', 'drive 4096'];
export const TUNING = { edgeBytes: 2 * PAGE, bufferedZeroBytes: PAGE, streamUnitBytes: 3 * PAGE, segmentPages: 2 };

/** A cache device and arrays, and the process that uses them, which can be killed or lose its power. */
export class Machine {
  /** By name: `{ medium, geometry, faults, device, absent }`. */
  arrays = new Map();
  /** The host's claims, by the id of the backing. */
  claims = new Map();
  /** If set, no claim can be written. */
  claimsFailure = undefined;
  nvramFaults = () => undefined;

  constructor(kit, { seed = 1, media = 'mapped file', slots = 32, slowCommits = false } = {}) {
    this.slowCommits = slowCommits;
    this.kit = kit;
    this.media = media;
    this.random = new kit.Random(seed);
    const sizeBytes = kit.MIN_CACHE_BYTES + (slots - 8 + Math.ceil(slots / 64) - 1) * PAGE;
    this.layout = kit.planLayout(sizeBytes);
    this.nvram = new Medium(sizeBytes, media.startsWith('drive') ? Number(media.slice(6)) : 8);
    this.boot();
  }

  boot(crashAt, atFlush) {
    this.world = new World(this.random, crashAt, atFlush);
  }

  /** Ends this life. */
  crash(kind) {
    this.world.dead = true;
    for (const medium of [this.nvram, ...[...this.arrays.values()].map((array) => array.medium)]) {
      if (kind === 'power') medium.cutPower(this.random);
      else medium.processDied();
    }
  }

  run(promise) {
    return this.world.run(promise);
  }

  driver() {
    const { kit, world, nvram, media } = this;
    const isDrive = media.startsWith('drive');
    this.device = isDrive ? new FakeDrive(kit, world, nvram) : new FakeMemory(kit, world, nvram, media === 'pmem');
    this.device.faults = (call) => this.nvramFaults(call);
    if (this.slowCommits) this.device.flushMs = 40;
    return isDrive ? new kit.SectorMerger(this.device, nvram.atomBytes) : this.device;
  }

  format() {
    const formatId = Buffer.from(Uint32Array.from({ length: 4 }, () => this.random.uint32()).buffer);
    return this.kit.formatCache(this.driver(), { formatId });
  }

  /** An array that is not `identified` is known by a name alone, so its witnesses count even with nothing dirty. */
  addArray(name, { sizeBytes = 2 ** 30, sectorBytes = 512, geometry, identified = true } = {}) {
    const array = { medium: new Medium(sizeBytes, sectorBytes), geometry, identified, faults: () => undefined };
    this.arrays.set(name, array);
    return array;
  }

  backing(name) {
    const array = this.arrays.get(name);
    if (array.absent) throw new this.kit.HibachiError(`/dev/${name} is missing`);
    array.device = new FakeArray(this.kit, this.world, array.medium, name, array.geometry);
    if (!array.identified) array.device.identity.id = `given:${name}`;
    array.device.faults = (call) => array.faults(call);
    return array.device;
  }

  /** The options of `Engine.open` and `salvageCache`. */
  options(more) {
    const openBacking = async ({ id }) => this.backing(id.split(':')[1]);
    const { world } = this;
    const claims = {
      read: async ({ id }) => this.claims.get(id),
      write: ({ id }, claim) =>
        this.claimsFailure
          ? Promise.reject(this.claimsFailure)
          : world.later(1, true, () => void this.claims.set(id, claim)),
    };
    return { driver: this.driver(), openBacking, claims, clock: world, dramBytes: 4 * PAGE, tuning: TUNING, ...more };
  }

  open(more) {
    return this.kit.Engine.open(this.options(more));
  }
}
