// What any store must do, whatever its format. It uses src/store/store.ts alone, and knows no place on the device.
import { describe, expect, it } from 'vitest';
import { Cancellation } from '../../src/base/cancellation.js';
import { BlockError } from '../../src/base/errors.js';
import { Random } from '../../src/base/random.js';
import { Scratch } from '../../src/linux/scratch.js';
import { formatCache } from '../../src/store/devices.js';
import { DamagedPage, inspectStore, NO_KEY, recoverStore } from '../../src/store/store.js';
import { FakeDrive, FakeMemory } from '../crash/devices.js';
import { Medium } from '../crash/medium.js';
import { World } from '../crash/world.js';
import { filled, PAGE, valuesOf } from '../engine/bench.js';

const ROOM_TIMEOUT_MS = 20_000;
const NOBODY = { copyOf: () => undefined, stored() {} };

const factsOf = (name, lun) => ({
  ...{ name, lun, identity: { kind: 'device', location: name, id: name }, sizeBytes: 2 ** 45, sectorBytes: 512 },
  ...{ readOnly: false, settings: {}, serial: name, naa: name, held: true, generation: 1 },
});

/** A store on a fake device, with the volumes `a` and `b`. */
class Rig {
  faults = () => undefined;
  heard = { clean: [], damaged: [], failures: [] };

  static async create(kind, wrapDrive, seed = 1) {
    const rig = Object.assign(new Rig(), { kind, wrapDrive, random: new Random(seed) });
    rig.medium = new Medium(2 ** 20, kind === 'memory' ? 8 : 512);
    rig.world = new World(rig.random);
    await rig.run(formatCache(rig.driver()));
    await rig.open();
    ['a', 'b'].forEach((name, lun) => rig.store.addVolume(factsOf(name, lun)));
    await rig.run(rig.store.catalog.save());
    return rig;
  }

  get a() {
    return this.store.volumes[0];
  }

  get b() {
    return this.store.volumes[1];
  }

  driver() {
    const args = [{ BlockError }, this.world, this.medium];
    const device = this.kind === 'memory' ? new FakeMemory(...args, true) : new FakeDrive(...args);
    device.faults = (call) => this.faults(call);
    return this.kind === 'memory' ? device : this.wrapDrive(device, 512);
  }

  run(completion) {
    return this.world.run(Promise.resolve(completion));
  }

  async open() {
    const recovered = await this.run(recoverStore(this.driver(), { clock: this.world, scratch: new Scratch(2 ** 20) }));
    this.store = recovered.start({
      shortOfRoom: () => queueMicrotask(() => this.store.reclaim()),
      becameClean: (key) => this.heard.clean.push(key),
      damaged: (key) => this.heard.damaged.push(key),
      failed: (error) => this.heard.failures.push(error),
      roomTimeoutMs: () => ROOM_TIMEOUT_MS,
      noRoomError: () => new BlockError('ENOSPC', 'no room'),
    });
  }

  async restart(how) {
    this.world.dead = true;
    if (how === 'power') this.medium.cutPower(this.random);
    else this.medium.processDied();
    this.world = new World(this.random);
    await this.open();
  }

  put(volume, page, value, { from = 0, length = PAGE, observer = NOBODY, cancellation } = {}) {
    return this.run(volume.put(page * PAGE + from, length, filled(value, length), observer, cancellation));
  }

  async read(key, pages = 1) {
    const bytes = filled(0xee, pages * PAGE);
    await this.run(this.store.read(key, bytes));
    return bytes;
  }

  /** The page's value, or `undefined` if the store lacks it. */
  async valueOf(key) {
    return this.store.sectorsOf(key) === 0 ? undefined : valuesOf(await this.read(key), PAGE)[0];
  }

  async begin(volume, key) {
    volume.queue(key);
    expect([...volume.takeQueued(1)]).toEqual([key]);
    const bytes = filled(0xee);
    return { bytes, ...(await this.run(volume.beginWriteBack(key, bytes))) };
  }

  async writeBack(volume, key) {
    const { bytes } = await this.begin(volume, key);
    volume.finishWriteBack(key, true);
    await this.run(this.store.settle());
    return bytes;
  }

  /** Flips a bit wherever the device has a whole page of this value. */
  damage(value) {
    for (const [page, bytes] of this.medium.visible.pages) {
      if (bytes.every((byte) => byte === value)) this.medium.flipBit(page * PAGE + 100);
    }
  }
}

/** `wrapDrive(device, sectorBytes)` gives a fake drive the interface of a driver. */
export function describeStoreContract(wrapDrive) {
  describe.each(['memory', 'drive'])('a store on %s', (kind) => {
    const create = (seed) => Rig.create(kind, wrapDrive, seed);

    it('gives back what was put, keeps volumes and far pages apart, and tells of each page', async () => {
      const rig = await create();
      const stored = [];
      await rig.put(rig.a, 2 ** 32, 1, {
        length: 2 * PAGE,
        observer: { ...NOBODY, stored: (key) => stored.push(key) },
      });
      await rig.put(rig.a, 0, 2);
      await rig.put(rig.b, 0, 3);
      const far = rig.a.firstKey + 2 ** 32;
      expect(stored).toEqual([far, far + 1]);
      expect([rig.store.wholePages(far, 9), rig.store.wholePages(far, 1), rig.a.dirtyPages]).toEqual([2, 1, 3]);
      expect(valuesOf(await rig.read(far, 2), PAGE)).toEqual([1, 1]);
      expect([await rig.valueOf(rig.a.firstKey), await rig.valueOf(rig.b.firstKey)]).toEqual([2, 3]);
      expect(rig.a.recordedIn(far - 5, far + 5)).toEqual({ keys: [far, far + 1], endKey: far + 5 });
    });

    it('keeps the rest of a page through a put of part of it, from itself or from DRAM', async () => {
      const rig = await create();
      await rig.put(rig.a, 0, 1, { from: 512, length: 512 });
      await rig.put(rig.a, 0, 2, { from: 2048, length: 1024 });
      await rig.put(rig.a, 1, 3, { length: 512, observer: { ...NOBODY, copyOf: () => filled(4) } });
      await rig.restart('kill');
      const key = rig.a.firstKey;
      expect([rig.store.sectorsOf(key), rig.store.wholePages(key, 2)]).toEqual([0b110010, 0]);
      const sectors = valuesOf(await rig.read(key));
      expect([sectors[1], sectors[4], sectors[5]]).toEqual([1, 2, 2]);
      expect(valuesOf(await rig.read(key + 1))).toEqual([3, 4, 4, 4, 4, 4, 4, 4]);
    });

    it('hands out held pages oldest first, and queued ones in ascending order', async () => {
      const rig = await create();
      const { a } = rig;
      for (const page of [7, 3, 5]) await rig.put(a, page, 1);
      expect(a.oldestHeld(true)).toBe(NO_KEY);
      a.age();
      await rig.put(a, 7, 2);
      await rig.put(a, 1, 2);
      const order = [];
      for (let key; (key = a.oldestHeld(true)) !== NO_KEY; a.queue(key)) order.push(key - a.firstKey);
      expect(order).toEqual([7, 3, 5]);
      expect([a.heldPages, a.queuedPages, a.hasDue, a.queue(a.firstKey + 7)]).toEqual([1, 3, false, false]);
      expect([...a.takeQueued(9)].map((key) => key - a.firstKey)).toEqual([3, 5, 7]);
      a.holdAgain(a.firstKey + 5);
      expect(a.heldPages).toBe(2);
    });

    it('makes a page that was written back a clean one, which is never dirty again', async () => {
      const rig = await create();
      await rig.put(rig.a, 4, 1);
      const key = rig.a.firstKey + 4;
      expect(await rig.writeBack(rig.a, key)).toEqual(filled(1));
      expect([rig.heard.clean, rig.store.isRecorded(key), await rig.valueOf(key)]).toEqual([[key], false, 1]);
      await rig.restart('power');
      expect([rig.a.dirtyPages, rig.store.isRecorded(key)]).toEqual([0, false]);
    });

    it('keeps a page dirty if it is rewritten during its write-back, or the array fails', async () => {
      const rig = await create();
      const { a } = rig;
      for (const page of [0, 1]) await rig.put(a, page, 1);
      await rig.begin(a, a.firstKey);
      await rig.put(a, 0, 2);
      a.finishWriteBack(a.firstKey, true);
      await rig.begin(a, a.firstKey + 1);
      a.finishWriteBack(a.firstKey + 1, false);
      expect([a.heldPages, a.failedPages]).toEqual([1, 1]);
      a.retry(9);
      expect([a.queuedPages, a.hasDue]).toEqual([1, true]);
      await rig.run(rig.store.settle());
      await rig.restart('power');
      expect(valuesOf(await rig.read(rig.a.firstKey, 2), PAGE)).toEqual([2, 1]);
    });

    it('serves a clean page until it is invalidated, and never lets one hide or drop a dirty page', async () => {
      const rig = await create();
      const { store } = rig;
      const key = rig.a.firstKey;
      store.putClean(key, filled(1));
      expect([await rig.valueOf(key), store.isRecorded(key), rig.a.dirtyPages]).toEqual([1, false, 0]);
      store.invalidate(key);
      expect(await rig.valueOf(key)).toBeUndefined();
      store.putClean(key, filled(2));
      await rig.put(rig.a, 0, 3, { length: 512 });
      store.putClean(key, filled(4));
      store.invalidate(key);
      await rig.run(store.shedClean(Infinity));
      expect(valuesOf(await rig.read(key))).toEqual([3, 2, 2, 2, 2, 2, 2, 2]);
    });

    it('makes a put wait for room: it can be cancelled, fails in time, and goes on after a write-back', async () => {
      const rig = await create();
      const { a, store } = rig;
      a.maxDirtyPages = 4;
      await rig.put(a, 0, 1, { length: 4 * PAGE });
      const cancellation = new Cancellation();
      rig.world.after(10, () => cancellation.cancel());
      await expect(rig.put(a, 9, 2, { cancellation })).rejects.toMatchObject({ code: 'ECANCELED' });
      const waiting = a.put(9 * PAGE, PAGE, filled(3), NOBODY);
      expect([store.waitingWrites, a.isBlocked]).toEqual([1, true]);
      await rig.writeBack(a, a.firstKey);
      await rig.run(waiting);
      const startMs = rig.world.now;
      await expect(rig.put(a, 10, 4)).rejects.toThrow('no room');
      expect(rig.world.now - startMs).toBeCloseTo(ROOM_TIMEOUT_MS);
    });

    it.each(['a', 'store'])('lets a waiting put go on once the limit of %s is raised', async (limited) => {
      const rig = await create();
      rig[limited].maxDirtyPages = 1;
      await rig.put(rig.a, 0, 1);
      const waiting = rig.a.put(9 * PAGE, PAGE, filled(3), NOBODY);
      rig[limited].maxDirtyPages = 2;
      await rig.run(waiting);
      expect(rig.a.dirtyPages).toBe(2);
    });

    it('has room for one volume however much another holds', async () => {
      const rig = await create();
      await expect(rig.put(rig.a, 0, 1, { length: 2 ** 20 })).rejects.toThrow('no room');
      expect(rig.a.dirtyPages).toBeGreaterThanOrEqual(rig.store.budget.policyPages);
      for (let time = 0; time < 50; time++) await rig.put(rig.b, time % 2, time);
      expect(await rig.valueOf(rig.b.firstKey + 1)).toBe(49);
    });

    it('never gives damaged bytes: a clean page is dropped, and a dirty one is lost until it is put anew', async () => {
      const rig = await create();
      const { a, store } = rig;
      await rig.put(a, 0, 11);
      await rig.writeBack(a, a.firstKey);
      await rig.put(a, 1, 12);
      for (const value of [11, 12]) rig.damage(value);
      await expect(rig.read(a.firstKey, 2)).rejects.toBeInstanceOf(DamagedPage);
      expect([store.sectorsOf(a.firstKey), store.lostSectorsOf(a.firstKey)]).toEqual([0, 0]);
      expect([store.lostSectorsOf(a.firstKey + 1), rig.heard.damaged]).toEqual([0xff, [a.firstKey + 1]]);
      expect((await rig.run(store.verify())).lost).toMatchObject([{ volume: 'a', ranges: [{ offsetBytes: PAGE }] }]);
      await rig.put(a, 1, 13);
      expect([a.lostBytes, await rig.valueOf(a.firstKey + 1)]).toEqual([0, 13]);
    });

    it('only reads once a commit has failed', async () => {
      const rig = await create();
      await rig.put(rig.a, 0, 1);
      rig.faults = (call) => (call.kind === 'flush' ? 'EIO' : undefined);
      await expect(rig.run(rig.store.commit())).rejects.toMatchObject({ code: 'EIO' });
      rig.faults = () => undefined;
      await expect(rig.put(rig.a, 1, 2)).rejects.toMatchObject({ code: 'EIO' });
      await expect(rig.run(rig.store.commit())).rejects.toMatchObject({ code: 'EIO' });
      expect([rig.store.health.state, rig.heard.failures.length]).toEqual(['failed', 1]);
      expect((await rig.begin(rig.a, rig.a.firstKey)).bytes).toEqual(filled(1));
    });

    it('is stalled while the device hangs, and fails if that lasts', async () => {
      const rig = await create();
      await rig.put(rig.a, 0, 1);
      rig.faults = () => 'stall';
      const outcome = rig.store.commit().catch((error) => error.message);
      await rig.run(rig.world.sleep(6000));
      expect(rig.store.health.state).toBe('stalled');
      expect(await rig.run(outcome)).toMatch(/has not answered/);
      expect(rig.store.health.state).toBe('failed');
    });

    it("shows none of a removed volume's pages to the next one, also after a power cut", async () => {
      const rig = await create();
      await rig.put(rig.b, 0, 1);
      await rig.run(rig.b.remove());
      const next = rig.store.addVolume(factsOf('c', 2));
      await rig.run(rig.store.catalog.save());
      expect(await rig.valueOf(next.firstKey)).toBeUndefined();
      await rig.restart('power');
      expect(rig.store.volumes.map(({ record, dirtyPages }) => [record.facts.name, dirtyPages])).toEqual([
        ['a', 0],
        ['c', 0],
      ]);
    });

    it('can be inspected after a stop, with its catalog, without a write', async () => {
      const rig = await create();
      await rig.put(rig.b, 0, 1);
      rig.b.record.exportState.set('note', Buffer.from('kept'));
      await rig.run(rig.store.catalog.save().then(() => rig.store.close()));
      rig.faults = (call) => (call.kind === 'read' ? undefined : expect.fail(`a ${call.kind}`));
      const { dirtyPages, catalog, verify } = await rig.run(inspectStore(rig.driver()));
      expect([dirtyPages, String(catalog.volumes[1].exportState.get('note'))]).toEqual([[0, 1], 'kept']);
      expect(await rig.run(verify())).toEqual({ pagesChecked: 1, lost: [] });
    });

    it.each([1, 2, 3, 4])('never goes back past a commit, nor after a kill past a put (seed %i)', async (seed) => {
      const rig = await create(seed);
      const { random } = rig;
      // By page: every value in order, the first that may still show, and what the array has.
      const pages = Array.from({ length: 12 }, () => ({ values: [0], floor: 0, onArray: 0 }));
      const raiseFloors = () => pages.forEach((page) => (page.floor = page.values.length - 1));
      for (let value = 1; value < 250; value++) {
        const [index, roll] = [random.below(pages.length), random.fraction()];
        const [page, key] = [pages[index], rig.a.firstKey + index];
        if (roll < 0.55) {
          await rig.put(rig.a, index, value);
          page.values.push(value);
        } else if (roll < 0.75 && rig.store.isRecorded(key)) {
          page.onArray = (await rig.writeBack(rig.a, key))[0];
        } else if (roll < 0.85) {
          await rig.run(rig.store.commit());
          raiseFloors();
        } else if (roll > 0.92) {
          const how = random.pick(['kill', 'power']);
          if (how === 'kill') raiseFloors();
          await rig.restart(how);
          for (const [at, each] of pages.entries()) {
            const found = (await rig.valueOf(rig.a.firstKey + at)) ?? each.onArray;
            expect(each.values.slice(each.floor)).toContain(found);
            Object.assign(each, { values: [found], floor: 0 });
          }
        }
      }
    });
  });
}
