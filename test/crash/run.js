// One run: several lives of the real engine on fake devices, each ended by a crash and checked by the next. The last
// life heals the devices and must drain everything.
import { Host } from './host.js';
import { Machine, PAGE, TUNING } from './machine.js';
import { Model } from './model.js';
import { never } from './world.js';
import { attach, drain, operate } from './operator.js';

const PARTITION_START = 8 * PAGE;

export class Run {
  volumes = [];
  expected = {};
  faulty = false;
  /** Device operations of each life. */
  operations = [];
  crashes = 0;

  constructor(kit, plan) {
    this.kit = kit;
    this.plan = plan;
    this.machine = new Machine(kit, plan);
    this.random = this.machine.random;
  }

  async play() {
    const { machine, plan } = this;
    await machine.run(this.setUp());
    for (const { at, atFlush, kind, works = true } of plan.crashes) {
      machine.boot(at, atFlush);
      await machine.run(this.live(works));
      this.operations.push(machine.world.operations);
      if (machine.world.dead) this.crashes++;
      // A failed commit drops data as a power cut does.
      const how = this.cacheFailed ? 'power' : kind;
      machine.crash(how);
      for (const { model } of this.volumes) if (how === 'power' || model.mayDropUnflushed) model.powerWasCut();
      if (plan.profile === 'damage') this.damageMetadata();
      else if (this.random.chance(0.2)) await this.requireAlarmAtUnwrittenEdge();
    }
    machine.boot();
    await machine.run(this.finish());
    machine.crash('power');
    for (const volume of this.volumes) if (volume.attached) this.beginArrayCheck(volume)();
    return this;
  }

  async setUp() {
    await this.machine.format();
    const engine = await this.machine.open();
    for (let count = 0; count < this.plan.volumes; count++) await attach(this, engine, this.machine.world);
    await engine.close();
  }

  addVolume() {
    const { pages, far, sectorBytes, geometry, partitioned, identified } = this.plan;
    const name = `v${this.volumes.length}`;
    const start = partitioned ? PARTITION_START : 0;
    const regions = [[start, pages * PAGE], ...(far ? [[2 ** 32 * PAGE, pages * PAGE - (sectorBytes % PAGE)]] : [])];
    const badPage = this.plan.badPage && start + pages * PAGE;
    const sizeBytes = regions.at(-1)[0] + regions.at(-1)[1] + (badPage && !far ? 8 * PAGE : 0);
    const array = this.machine.addArray(name, { sizeBytes, sectorBytes, geometry, identified });
    if (partitioned) array.medium.writeDurably(0, partitionTable(start / sectorBytes, (pages * PAGE) / sectorBytes));
    const isBad = ({ kind, offset, length }) => kind === 'read' && offset < badPage + PAGE && badPage < offset + length;
    array.usualFaults = array.faults = (call) => (badPage && isBad(call) ? 'EIO' : undefined);
    const expected = { sizeBytes: [sizeBytes] };
    const volume = { name, array, regions, model: new Model(name), attached: 'maybe', expected };
    this.volumes.push(volume);
    return volume;
  }

  async live(works) {
    const { plan, machine, random } = this;
    const { world } = machine;
    // Damage to the last commit may pass as a torn write, so a life that takes damage is not cut short.
    if (plan.profile === 'damage') world.crashAt = Infinity;
    const engine = await this.recover(plan.hold);
    if (!works) return;
    this.injectFaults(world);
    let left = plan.requests;
    const client = async () => {
      while (left-- > 0 && !world.dead) {
        const volume = random.pick(this.volumes.filter(({ name }) => engine.exports.find(name)));
        if (volume) await new Host(this, volume, engine.exports.find(volume.name).device).request();
        if (!volume || random.chance(0.5)) await world.sleep(world.latency(1));
        if (plan.profile === 'damage' && random.chance(0.15)) this.damageSlot();
      }
    };
    const clients = Array.from({ length: plan.clients }, client);
    const drainer = async () => {
      for (; left > 0 && !world.dead && drains.length < 100; await world.sleep(6)) {
        const [volume] = this.volumes;
        drains.push(drain(this, engine, world), new Host(this, volume, engine.exports.find('').device).flush());
      }
      await Promise.all(drains);
    };
    const drains = [];
    // The engine does this every two seconds, which few lives last.
    const recorder = async () => {
      for (; left > 0 && !world.dead && world.now < 1000; await world.sleep(world.latency(10))) {
        await random
          .pick(engine.volumes.served())
          ?.service.recordClean()
          .catch(() => undefined);
      }
    };
    void recorder();
    await Promise.all([...clients, plan.drains && drainer(), plan.profile === 'operator' && operate(this, engine)]);
    if (!this.faulty && !this.damaged && random.chance(0.5)) await drain(this, engine, world);
    const covered = this.volumes.map(({ model }) => model.beginFlush());
    try {
      await engine.close();
      if (!world.dead) for (const cover of covered) cover();
    } catch (error) {
      if (!this.faulty) throw error;
    }
  }

  async recover(hold) {
    const { machine, plan } = this;
    const { world } = machine;
    this.heal();
    // A cache device that has failed cannot record what is drained to its witnesses.
    const conflicts = this.cacheFailed ? await this.findConflicts() : [];
    const trust = Object.fromEntries(conflicts.map(({ volume }) => [volume, 'cache']));
    const before =
      plan.profile === 'operator' ? await this.kit.inspectCache(machine.driver(), machine.world) : undefined;
    const tuning = { ...TUNING, zeroPiecePages: 2, scrubPauseMs: plan.scrubPauseMs };
    const engine = await machine.open({
      settings: plan.settings,
      dramBytes: plan.dramPages * PAGE,
      trust,
      hold,
      tuning,
    });
    if (world.dead) return never();
    this.cacheFailed = false;
    const stored = this.checkCatalog(engine, before);
    for (const volume of stored) await this.checkCleanPages(engine, volume);
    // Reading everything back changes what is cached, so some lives go without.
    if (this.random.chance(0.7)) for (const volume of stored) await this.readBack(engine, volume);
    return engine;
  }

  async findConflicts() {
    const { driver, openBacking, claims, clock } = this.machine.options();
    return (await this.kit.checkCache(driver, { openBacking, claims, clock })).conflicts;
  }

  /** Hosts cannot tell a stale page from an unflushed write that was lost, so this looks into the store. */
  async checkCleanPages({ store, volumes }, { name, array }) {
    const { pages } = volumes.named(name);
    const keys = [];
    await pages.eachClean((key) => keys.push(key));
    const check = async (key) => {
      const [bytes, offset] = [new Uint8Array(PAGE), (key - pages.firstKey) * PAGE];
      if (store.sectorsOf(key) === 0 || (await store.read(key, bytes)?.catch(() => 'dropped'))) return;
      if (Buffer.compare(bytes, array.medium.visible.read(offset, new Uint8Array(PAGE))) !== 0) {
        throw new Error(`${name} has a stale clean page at byte ${offset}`);
      }
    };
    await Promise.all(keys.map(check));
  }

  /** `before` is what the device said before the engine started and could store anything. */
  checkCatalog(engine, before) {
    const status = engine.status();
    const expectOneOf = (owner, found) => {
      for (const [key, values] of Object.entries(owner.expected)) {
        if (!values.includes(found[key])) throw new Error(`${key} is ${found[key]}, not one of ${values}`);
      }
    };
    expectOneOf(this, before?.settings);
    for (const volume of this.volumes) {
      const found = status.volumes.find(({ name }) => name === volume.name);
      if (found && found.state === 'missing') throw new Error(`${volume.name} is not served: ${found.problem}`);
      if (volume.attached !== 'maybe' && volume.attached !== Boolean(found)) {
        throw new Error(`${volume.name} should ${volume.attached ? '' : 'not '}be attached`);
      }
      if (volume.attached && !found && !volume.discarded) this.beginArrayCheck(volume)();
      Object.assign(volume, { attached: Boolean(found), discarded: found ? false : volume.discarded });
      if (!found) continue;
      const state = engine.exports.find(volume.name).state.load('s');
      const { sizeBytes } = before?.volumes.find(({ name }) => name === volume.name) ?? found;
      expectOneOf(volume, { ...found.settings, sizeBytes, state: state && Buffer.from(state).toString() });
      volume.expected.sizeBytes = [found.sizeBytes];
    }
    return this.volumes.filter((volume) => volume.attached);
  }

  /** Sector by sector where there is damage. Gives the sectors that could not be read. */
  async readBack(engine, volume) {
    const host = new Host(this, volume, engine.exports.find(volume.name).device);
    const { sectorBytes } = this.plan;
    const unreadable = [];
    for (const [start, length] of volume.regions) {
      if (await host.read(start, length, true)) continue;
      for (let at = start; at < start + length && !host.world.dead; at += sectorBytes) {
        if (!(await host.read(at, sectorBytes, true))) unreadable.push(at);
      }
    }
    return unreadable;
  }

  async finish() {
    let engine = await this.recover();
    const lost = [];
    for (const volume of this.volumes.filter(({ attached }) => attached)) {
      for (const at of await this.readBack(engine, volume)) lost.push([volume, at]);
    }
    const rewrite = async () => {
      for (const [volume, at] of lost) {
        const host = new Host(this, volume, engine.exports.find(volume.name).device);
        if (!(await host.write(at, this.plan.sectorBytes, false, false))) return false;
      }
      return true;
    };
    if (!(await rewrite())) {
      // Damaged pages have taken every slot that a write could have. The runbook's way out is a salvage.
      await engine.close();
      await this.kit.salvageCache(this.machine.options());
      this.damaged = false;
      engine = await this.machine.open();
      await rewrite();
    }
    await drain(this, engine, this.machine.world, false);
    await engine.close();
    const { dirtyBytes, volumes } = await this.kit.inspectCache(this.machine.driver(), this.machine.world);
    const isHeld = ({ held, identity }) => held || this.machine.claims.get(identity.id).held;
    if (volumes.some(isHeld)) throw new Error('a volume is still held after a drain and a stop');
    if (dirtyBytes !== 0) throw new Error(`${dirtyBytes} bytes are dirty after a drain`);
  }

  /** Gives the function that checks the bare array, as it would be after a power cut, against what is answered now. */
  beginArrayCheck({ model, regions, array }) {
    const checks = regions.map(([start, length]) => model.beginRead(start, length, 'the bare array'));
    return () =>
      regions.forEach(([start, length], index) =>
        checks[index](array.medium.durable.read(start, new Uint8Array(length))),
      );
  }

  /** Someone else writes to a page of a volume's array, and puts it back after `look`, which must find a conflict. */
  async requireAlarm(volume, offset, look) {
    const { medium } = volume.array;
    const before = [medium.visible, medium.durable].map((bytes) => bytes.read(offset, new Uint8Array(PAGE)));
    medium.writeDurably(offset, new Uint8Array(PAGE).fill(0xa5));
    this.machine.boot();
    if (!(await this.machine.run(look()))) throw new Error(`a change to ${volume.name} at ${offset} raised no alarm`);
    this.machine.crash('kill');
    [medium.visible, medium.durable].forEach((bytes, index) => bytes.write(offset, before[index]));
  }

  /** Right after a crash, a page that hosts were writing may hold anything. Any other witness must still tell. */
  async requireAlarmAtUnwrittenEdge() {
    const { machine, kit } = this;
    const [volume] = this.volumes;
    if (!this.plan.partitioned || volume.attached !== true) return;
    this.heal();
    await this.requireAlarm(volume, PAGE, async () => {
      const { driver, openBacking, claims, clock } = machine.options();
      const { conflicts, volumes } = await kit.checkCache(driver, { openBacking, claims, clock });
      return volumes[0].dirtyBytes === 0 || conflicts.some((conflict) => conflict.volume === volume.name);
    });
  }

  /** Whether a request may fail like this now. */
  excuses(volume, error) {
    if (error.code === 'ESHUTDOWN') return volume.attached !== true;
    return (this.faulty && ['EIO', 'ENOSPC'].includes(error.code)) || (this.damaged && /damaged/.test(error.message));
  }

  injectFaults(world) {
    const { random, plan, machine } = this;
    this.faulty = plan.profile.endsWith('faults');
    if (plan.profile === 'array faults') {
      const [chance, outageFrom] = [
        random.pick([0.03, 0.3]),
        random.chance(0.4) ? world.now + random.below(100) : Infinity,
      ];
      const [outage, outageTo] = [random.pick(['stall', 'EIO', 'ENOSPC']), outageFrom + random.pick([300, 8000])];
      const sometimes = () => (random.chance(chance) ? 'EIO' : undefined);
      this.volumes[0].array.faults = () => (world.now >= outageFrom && world.now < outageTo ? outage : sometimes());
      this.volumes[0].model.mayDropUnflushed = (plan.settings.mode ?? 'write-back') !== 'write-back';
    } else if (plan.profile === 'cache faults') {
      machine.nvramFaults = ({ kind }) => {
        if (!random.chance({ read: 0.05, write: 0.003, flush: 0.03 }[kind])) return undefined;
        // On a drive, writing a record may begin with reading its sector.
        this.cacheFailed ||= kind !== 'read' || plan.media.startsWith('drive');
        return 'EIO';
      };
    }
  }

  heal() {
    this.faulty = false;
    this.machine.nvramFaults = () => undefined;
    for (const { array } of this.volumes) array.faults = array.usualFaults;
  }

  damageSlot() {
    const { layout, nvram } = this.machine;
    this.damaged = true;
    nvram.flipBit(layout.slotsOffset + this.random.below(layout.slotCount * PAGE), this.random.below(8));
  }

  /** One bit in a superblock or its records, and one in a ring of the journal: neither may cost any data. */
  damageMetadata() {
    const { random } = this;
    const { layout, nvram } = this.machine;
    nvram.flipBit(random.pick([0, layout.copyBytes]) + random.pick([0, PAGE]) + random.below(128));
    if (random.chance(0.5)) nvram.flipBit(layout.rings.offset + random.below(2 * layout.rings.lengthBytes));
  }
}

/** An MBR with one partition. */
function partitionTable(firstSector, sectors) {
  const table = Buffer.alloc(PAGE);
  table[446 + 4] = 0x83;
  table.writeUInt32LE(firstSector, 446 + 8);
  table.writeUInt32LE(sectors, 446 + 12);
  table.writeUInt16BE(0x55aa, 510);
  return table;
}
