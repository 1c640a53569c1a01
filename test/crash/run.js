// One run: several lives of the real engine on fake devices, each ended by a crash and checked by the next. The last
// life heals the devices and must drain everything.
import { Host } from './host.js';
import { Machine, PAGE } from './machine.js';
import { Model } from './model.js';
import { never } from './world.js';
import { attach, drain, operate } from './operator.js';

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
      if (how === 'power') for (const { model } of this.volumes) model.powerWasCut();
      if (plan.profile === 'damage') this.damageMetadata();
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
    const { pages, far, sectorBytes, geometry } = this.plan;
    const name = `v${this.volumes.length}`;
    const regions = [[0, pages * PAGE], ...(far ? [[2 ** 32 * PAGE, pages * PAGE - (sectorBytes % PAGE)]] : [])];
    const sizeBytes = regions.at(-1)[0] + regions.at(-1)[1];
    const array = this.machine.addArray(name, { sizeBytes, sectorBytes, geometry });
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
    const engine = await this.recover();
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

  async recover() {
    const { machine, plan } = this;
    const { world } = machine;
    this.heal();
    // A cache device that has failed cannot record what is drained to the fingerprint's sectors.
    const trust = this.cacheFailed ? 'cache' : undefined;
    const before = ['operator', 'offline'].includes(plan.profile)
      ? await this.kit.inspectCache(machine.driver())
      : undefined;
    const engine = await machine.open({ settings: plan.settings, dramBytes: plan.dramPages * PAGE, trust });
    if (world.dead) return never();
    this.cacheFailed = false;
    const stored = this.checkCatalog(engine, before);
    // Reading everything back changes what is cached, so some lives go without.
    if (this.random.chance(0.7)) for (const volume of stored) await this.readBack(engine, volume);
    return engine;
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
    await drain(this, engine, this.machine.world);
    await engine.close();
    const { dirtyBytes } = await this.kit.inspectCache(this.machine.driver());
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
    } else if (plan.profile === 'cache faults') {
      machine.nvramFaults = ({ kind }) => {
        if (!random.chance({ read: 0.05, write: 0.003, flush: 0.03 }[kind])) return undefined;
        // On a drive, writing a header may begin with reading its sector.
        this.cacheFailed ||= kind !== 'read' || plan.media.startsWith('drive');
        return 'EIO';
      };
    }
  }

  heal() {
    this.faulty = false;
    this.machine.nvramFaults = () => undefined;
    for (const { array } of this.volumes) array.faults = () => undefined;
  }

  damageSlot() {
    const { layout, nvram } = this.machine;
    this.damaged = true;
    nvram.flipBit(layout.slotsOffset + this.random.below(layout.slotCount * PAGE), this.random.below(8));
  }

  /** One bit in a superblock or its records, and one in a header: neither may cost any data. */
  damageMetadata() {
    const { random } = this;
    const { layout, nvram } = this.machine;
    nvram.flipBit(random.pick([0, layout.copyBytes]) + random.pick([0, PAGE]) + random.below(128));
    if (random.chance(0.5)) nvram.flipBit(layout.headersOffset + random.below(layout.slotCount * 64));
  }
}
