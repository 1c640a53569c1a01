// Stands in for the engine above the store, in one life of the process: it writes through the store and around it, as
// the modes do, keeps clean pages, and writes back. Pages are numbered across both volumes.
import { PAGE } from './machine.js';
import { fillHalves, stampIn } from './store-model.js';

const NOBODY = { copyOf: () => undefined, stored() {} };

export class StoreHost {
  busy = new Set();
  resizing = false;
  scrubbing = false;

  constructor({ machine, model, plan }, store) {
    Object.assign(this, { machine, model, plan, store, world: machine.world, random: machine.random });
    this.volumes = store.volumes;
  }

  keyOf(page) {
    return this.volumeOf(page).firstKey + (page % this.plan.pages);
  }

  volumeOf(page) {
    return this.volumes[Math.floor(page / this.plan.pages)];
  }

  halfOf(volume, key) {
    return 2 * (volume.index * this.plan.pages + key - volume.firstKey);
  }

  async work() {
    let left = this.plan.requests;
    const client = async () => {
      while (left-- > 0) {
        await this.request();
        if (this.random.chance(0.5)) await this.world.sleep(this.world.latency(1));
      }
    };
    let isDone = false;
    const cleaners = this.volumes.map(async (volume) => {
      for (; !isDone; await this.world.sleep(this.world.latency(8))) await this.writeBack(volume);
    });
    await Promise.all(Array.from({ length: this.plan.clients }, client));
    isDone = true;
    await Promise.all(cleaners);
  }

  request() {
    const { random, store, plan } = this;
    const page = random.below(2 * plan.pages);
    const upTo = (pages) => Math.min(pages, plan.pages - (page % plan.pages));
    if (random.chance(plan.flushChance)) return random.chance(0.2) ? this.secure() : this.flush();
    const requests = {
      put: () => this.exclusively(page, upTo(random.pick([1, 1, 1, 2, 4, 11])), this.put),
      putHalf: () => this.exclusively(page, 1, this.putHalf),
      putZeroes: () => this.exclusively(page, upTo(1 + random.below(6)), this.putZeroes),
      writeAround: () => this.exclusively(page, 1, this.writeAround),
      keepClean: () => this.keepClean(page, upTo(1 + random.below(4))),
      recordClean: () => this.volumeOf(page).recordClean(() => this.flushArray()),
      invalidate: () => store.invalidate(this.keyOf(page)),
      commitSoon: () => store.commitSoon(),
      scrub: () => this.scrub(),
      resize: () => this.resize(),
      read: () => this.read(page, this.model.expectation('kill'), false),
    };
    return requests[random.pick(plan.mix)]();
  }

  async exclusively(page, pages, change) {
    const range = Array.from({ length: pages }, (_, index) => page + index);
    if (range.some((each) => this.busy.has(each))) return;
    for (const each of range) this.busy.add(each);
    await change.call(this, page, pages);
    for (const each of range) this.busy.delete(each);
  }

  async answer(firstHalf, halves, change) {
    const stamp = ++this.model.lastStamp;
    await change(stamp);
    if (!this.world.dead) this.model.floors.kill.fill(stamp, firstHalf, firstHalf + halves);
  }

  put(page, pages, firstHalf = 2 * page, halves = 2 * pages) {
    const offset = ((firstHalf % (2 * this.plan.pages)) * PAGE) / 2;
    return this.answer(firstHalf, halves, (stamp) =>
      this.volumeOf(page).put(offset, (halves * PAGE) / 2, fillHalves(firstHalf, halves, stamp), NOBODY),
    );
  }

  putHalf(page) {
    return this.put(page, 1, 2 * page + this.random.below(2), 1);
  }

  putZeroes(page, pages) {
    const [volume, firstKey] = [this.volumeOf(page), this.keyOf(page)];
    if (!volume.hasRoomForZeroes) return undefined;
    return this.answer(2 * page, 2 * pages, (stamp) => {
      this.model.lastZeroes.fill(stamp, 2 * page, 2 * (page + pages));
      return volume.putZeroes({ firstKey, endKey: firstKey + pages, kind: 1 + this.random.below(2) });
    });
  }

  writeAround(page) {
    const key = this.keyOf(page);
    if (this.store.isRecorded(key)) return this.put(page, 1);
    return this.answer(2 * page, 2, (stamp) =>
      this.volumeOf(page).changeArray(key, key + 1, async () => {
        await this.onArray(() => this.model.visible.fill(stamp, 2 * page, 2 * page + 2));
        this.store.invalidate(key);
      }),
    );
  }

  keepClean(firstPage, pages) {
    for (let page = firstPage; page < firstPage + pages; page++) {
      const bytes = new Uint8Array(PAGE);
      for (const index of [0, 1])
        bytes.set(fillHalves(2 * page + index, 1, this.model.visible[2 * page + index]), (index * PAGE) / 2);
      this.store.putClean(this.keyOf(page), bytes);
    }
  }

  /** Gives the stamps of the page's halves. Only a store at rest can be compared with its array. */
  async read(page, expected, isAtRest) {
    const { store, model } = this;
    const [key, bytes] = [this.keyOf(page), new Uint8Array(PAGE)];
    const [sectors, isDirty] = [store.sectorsOf(key), store.isRecorded(key)];
    try {
      if (sectors !== 0) await store.read(key, bytes);
    } catch (error) {
      if (isDirty || !(error instanceof this.machine.kit.DamagedPage)) throw error;
      return this.read(page, model.expectation('kill'), isAtRest);
    }
    return [0, 1].map((index) => {
      const half = 2 * page + index;
      const stamp = sectors & (1 << (4 * index)) ? stampIn(bytes, index, half) : undefined;
      if (stamp === undefined) expected.uncached(half);
      else if (isDirty) expected.dirty(half, stamp);
      else if (isAtRest) expected.clean(half, stamp);
      return stamp ?? model.visible[half];
    });
  }

  async flush() {
    const covered = this.model.beginCover('power');
    await Promise.all([this.store.commit(), this.flushArray()]);
    if (!this.world.dead) covered();
  }

  async secure() {
    const covered = this.model.beginCover('power', 'loss');
    await Promise.all([this.store.settle(), this.flushArray()]);
    if (!this.world.dead) covered();
  }

  async scrub() {
    if (this.scrubbing) return;
    this.scrubbing = true;
    const { mended } = await this.store.scrub();
    if (mended.length > 0) throw new Error(`the scrub raised a false alarm: ${mended}`);
    this.scrubbing = false;
  }

  async resize() {
    const { nvram } = this.machine;
    if (this.resizing || nvram.sizeBytes > this.machine.layout.sizeBytes + 100 * PAGE) return;
    this.resizing = true;
    nvram.sizeBytes += (20 + this.random.below(30)) * PAGE;
    await this.store.resize();
    this.resizing = false;
  }

  async writeBack(volume) {
    const { random, store, model } = this;
    const isShort = store.waitingWrites > 0;
    if (isShort && !store.reclaim()) await store.shedClean(4);
    if (volume.zeroPages > 0 && random.chance(0.5)) {
      const pieces = await volume.beginZeroes(volume.firstKey, () => 3);
      for (const { firstKey, endKey } of pieces)
        await this.onArray(() => model.visible.fill(0, this.halfOf(volume, firstKey), this.halfOf(volume, endKey)));
      await this.flushArray();
      for (const piece of pieces) volume.finishZeroes(piece);
    }
    for (let left = random.below(isShort ? 12 : this.plan.writesBack ? 3 : 1); left > 0 && volume.heldPages > 0; left--)
      volume.queue(volume.oldestHeld(false));
    const keys = [...volume.takeQueued(Infinity)];
    if (keys.length === 0) return;
    await Promise.all(keys.map((key) => this.writePage(volume, key)));
    await this.flushArray();
    for (const key of keys) volume.finishWriteBack(key, true);
  }

  async writePage(volume, key) {
    const [bytes, half] = [new Uint8Array(PAGE), this.halfOf(volume, key)];
    const { masks, failures } = await volume.beginWriteBack(key, bytes);
    if (volume.lostBytes > 0 || failures.size > 0) throw new Error('a dirty page is damaged');
    for (const index of [0, 1].filter((each) => masks[0] & (1 << (4 * each))))
      await this.onArray(() => (this.model.visible[half + index] = stampIn(bytes, index, half + index)));
  }

  onArray(effect) {
    return this.world.later(2, false, () => void effect());
  }

  /** It covers what the array shows now, unless that has been overwritten and flushed since. */
  flushArray() {
    const shown = this.model.visible.slice();
    const number = (this.flushesBegun = (this.flushesBegun ?? 0) + 1);
    return this.onArray(() => {
      if (number < this.lastFlushEnded) return;
      this.lastFlushEnded = number;
      this.model.durable.set(shown);
    });
  }
}
