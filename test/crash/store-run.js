// A run of the store alone, which is far quicker than one of the engine. Each life ends in a crash, and the next one
// recovers from it. Besides, at many device operations, it takes what a crash just then would leave, surveys that as a
// recovery does, and checks what it finds.
import { writeFormat1 } from './format-1.js';
import { Machine, MEDIA, PAGE } from './machine.js';
import { StoreHost } from './store-host.js';
import { stampIn, StoreModel } from './store-model.js';

const BLANK = new Uint8Array(PAGE);

/** How often a host makes each request. */
const WEIGHTS = {
  put: 8,
  putHalf: 2,
  putZeroes: 2,
  writeAround: 3,
  keepClean: 5,
  recordClean: 3,
  invalidate: 1,
  commitSoon: 1,
  scrub: 1,
  resize: 1,
  read: 2,
};

export function planStoreRun(kit, seed, overrides) {
  const random = new kit.Random(seed);
  const converts = overrides.converts ?? random.chance(0.1);
  const slots = random.pick(converts ? [8, 40, 128, 300, 300] : [8, 8, 12, 20, 40, 64, 128]);
  const crash = (_, life) => ({
    at: 1 + random.below(converts && life < 3 ? 60 : random.pick(overrides.lifetimes ?? [30, 150, 600])),
    kind: overrides.ending ?? random.pick(['power', 'kill']),
  });
  return {
    seed,
    converts,
    slots,
    media: random.pick(MEDIA),
    slowCommits: random.chance(0.3),
    imagineChance: 0.3,
    /** Each run leaves some requests out, since one can hide what another would show. */
    mix: Object.entries(WEIGHTS).flatMap(([name, weight]) =>
      name === 'put' || random.chance(0.7) ? Array(weight).fill(name) : [],
    ),
    writesBack: random.chance(0.8),
    /** Of each of two volumes. */
    pages: random.pick([3, 6, 12, 24]),
    clients: random.pick([1, 2, 4, 8]),
    requests: 40 + random.below(120),
    flushChance: random.pick([0.02, 0.1, 0.3]),
    crashes: Array.from({ length: 8 }, crash),
    ...overrides,
  };
}

export class StoreRun {
  crashes = 0;
  /** Crashes that might have been, until they are checked. */
  images = [];

  constructor(kit, plan) {
    Object.assign(this, { kit, plan, machine: new Machine(kit, plan), model: new StoreModel(4 * plan.pages) });
    this.random = this.machine.random;
    this.scratch = StoreRun.scratch ??= new kit.Scratch(2 ** 22);
  }

  async play() {
    const { machine, plan, model } = this;
    await machine.run(this.setUp());
    if (plan.converts) model.settle(writeFormat1(machine, plan.pages, () => ++model.lastStamp));
    this.isConverting = plan.converts;
    for (const { at, kind } of plan.crashes) {
      machine.boot(at);
      machine.world.onStep = () => this.random.chance(plan.imagineChance) && this.imagineCrash();
      await machine.run(this.live());
      this.crashes += Number(machine.world.dead);
      machine.crash(kind);
      if (kind === 'power') model.powerWasCut(this.random);
      for (const image of this.images.splice(0)) await this.check(image);
    }
    machine.boot();
    await machine.run(this.recover());
    return this;
  }

  async setUp() {
    await this.machine.format();
    const store = await this.open();
    for (const [lun, name] of ['a', 'b'].entries()) {
      const identity = { kind: 'device', location: name, id: name };
      const facts = { name, lun, identity, sizeBytes: 2 ** 30, sectorBytes: 512, readOnly: false, settings: {} };
      store.addVolume({ ...facts, serial: name, naa: name, held: true, generation: 1 });
    }
    await store.catalog.save();
    await store.close();
    // As they are read back, so that a conversion writes the same bytes.
    const reopened = await this.open();
    await reopened.catalog.save();
    await reopened.close();
  }

  async open() {
    const { kit, machine, scratch } = this;
    const { world } = machine;
    const recovered = await kit.recoverStore(machine.driver(), { clock: world, scratch });
    const store = recovered.start({
      shortOfRoom: () => queueMicrotask(() => store.reclaim()),
      becameClean: (key) => this.random.chance(0.3) && store.invalidate(key),
      damaged: () => (world.violation = new Error('a dirty page is damaged')),
      failed: (error) => (world.violation = error),
      roomTimeoutMs: () => 600_000,
      noRoomError: () => new kit.BlockError('EIO', 'no room came'),
    });
    return store;
  }

  async recover() {
    const { model, plan } = this;
    const host = new StoreHost(this, await this.open());
    await host.flushArray();
    const expected = model.expectation('kill');
    const found = await Promise.all(
      Array.from({ length: 2 * plan.pages }, (_, page) => host.read(page, expected, true)),
    );
    if (host.world.dead) return host;
    model.settle(Int32Array.from(found.flat()));
    this.isConverting = false;
    return host;
  }

  async live() {
    const host = await this.recover();
    if (host.world.dead) return;
    await host.work();
    await host.store.close();
  }

  imagineCrash() {
    const { machine, random, model } = this;
    const { nvram, layout } = machine;
    let kind = random.pick(['kill', 'power', 'power', 'loss']);
    // A conversion has one ring. It also writes the superblocks, and only a drive leaves the second one whole.
    if (kind === 'loss' && this.isConverting && nvram.atomBytes < 512) kind = 'power';
    const bytes = kind === 'kill' ? nvram.visible.copy() : nvram.afterPowerCut(random);
    const ringPages = (layout.slotsOffset - layout.rings.offset) / PAGE;
    const places = [0, layout.copyBytes, ...[0, 0].map(() => layout.rings.offset + random.below(ringPages) * PAGE)];
    if (kind === 'loss') bytes.write(this.isConverting ? 0 : random.pick(places), BLANK);
    this.images.push({ bytes, sizeBytes: nvram.sizeBytes, expected: model.expectation(kind) });
  }

  async check({ bytes, sizeBytes, expected }) {
    const { kit, plan } = this;
    const driver = { info: { driver: 'mapped', sizeBytes }, read: (offset, into) => void bytes.read(offset, into) };
    const media = await kit.loadMedia(driver, this.machine.world);
    const { slots, contents, lostRecords } = await kit.surveyMedia(media);
    if (lostRecords > 0) throw new Error('records are damaged in both rings');
    for (let page = 0; page < 2 * plan.pages; page++) {
      const volume = Math.floor(page / plan.pages);
      const key = kit.pageKey(volume, page % plan.pages);
      const slot = slots.find(key);
      const isDirty = slot >= 0 && slots.stateOf(slot) === kit.SlotState.Filling;
      const data = bytes.pages.get(media.layout.slotsOffset / PAGE + slot) ?? BLANK;
      const sectors = slot >= 0 && kit.crc32c(data) === slots.crc[slot] ? slots.valid[slot] : 0;
      if (isDirty && sectors === 0) throw new Error('a dirty page is damaged');
      for (let half = 2 * page, index = 0; index < 2; half++, index++) {
        if (sectors & (1 << (4 * index))) expected[isDirty ? 'dirty' : 'clean'](half, stampIn(data, index, half));
        else if (slot < 0 && contents[volume].zeroes.has(key)) expected.dirty(half, 0);
        else expected.uncached(half);
      }
    }
    this.crashes++;
  }
}
