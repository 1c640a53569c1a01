// Runs in which something other than a server touches the devices between crashes.
import { Host } from './host.js';
import { PAGE } from './machine.js';
import { drain } from './operator.js';
import { Run } from './run.js';

/** A format over a used cache is cut short. What is left is no cache, the old one whole, or a new one that works. */
class Reformat extends Run {
  async play() {
    const { machine, kit, random } = this;
    await machine.run(this.setUp());
    await machine.run(this.live(true));
    machine.boot(1 + random.below(24));
    await machine.run(machine.format());
    this.crashes += Number(machine.world.dead);
    machine.crash('power');
    machine.boot();
    const status = await machine.run(kit.inspectCache(machine.driver())).catch((error) => {
      if (!/not a Hibachi cache|superblocks are damaged|volumes are damaged/.test(error.message)) throw error;
    });
    if (!status) return this;
    if (status.volumes.length === 0) this.volumes = [];
    await machine.run(this.finish());
    return this;
  }
}

/** After a drain the array is used without the cache. That raises no alarm, but use behind dirty data does. */
class BareUse extends Run {
  async play() {
    const { machine, plan } = this;
    Object.assign(plan, { pages: 12, settings: {} });
    await machine.run(this.setUp());
    const [{ array, model }] = this.volumes;
    const writeBare = (data) => {
      array.medium.write(0, data).completed = true;
      array.medium.beginFlush()(true);
    };
    const life = async (work) => {
      machine.boot();
      await machine.run(work());
      machine.crash('power');
    };
    const write = async (engine, offset) => {
      const host = new Host(this, this.volumes[0], engine.exports.find('').device);
      await host.write(offset, PAGE, false, false);
      await host.flush();
    };

    const bare = model.beginWrite(0, PAGE, false);
    writeBare(bare.data);
    bare.answered(true);
    await life(async () => write(await machine.open(), (plan.pages - 1) * PAGE));
    this.crashes++;
    await life(async () => {
      const engine = await this.recover();
      await write(engine, 0);
      await drain(this, engine, machine.world);
      await write(engine, (plan.pages - 1) * PAGE);
      await engine.close();
    });

    // Going back to what the sector held before the cache wrote it is a change like any other.
    writeBare(bare.data);
    machine.boot();
    const { volumes } = (await machine.run(machine.open())).status();
    if (volumes[0].state !== 'missing') throw new Error('a change behind dirty data raised no alarm');
    return this;
  }
}

/** `set` without a server, after a server was killed in the middle of storing its records. */
class OfflineSet extends Run {
  async play() {
    const { machine, kit, random } = this;
    await machine.run(this.setUp());
    for (const [value, kind] of [
      ['1s', 'kill'],
      ['2s', 'power'],
    ]) {
      machine.boot(1 + random.below(14));
      await machine.run(kit.storeSetting(machine.driver(), 'idle-flush', value));
      const { dead } = machine.world;
      this.expected['idle-flush'] = dead ? [...(this.expected['idle-flush'] ?? [undefined]), value] : [value];
      this.crashes += Number(dead);
      machine.crash(kind);
    }
    machine.boot();
    await machine.run(this.finish());
    return this;
  }
}

/** Commits are so slow that several versions of a page are written, and written back, within one. */
class Rewrites extends Run {
  async play() {
    const { machine, plan, random } = this;
    Object.assign(plan, { flushChance: 0, pages: 6, settings: { 'write-timeout': '60s' } });
    await machine.run(this.setUp());
    machine.boot(8 + random.below(8), true);
    await machine.run(this.rewrite(machine.world));
    this.crashes += Number(machine.world.dead);
    machine.crash('power');
    this.volumes[0].model.powerWasCut();
    machine.boot();
    await machine.run(this.finish());
    return this;
  }

  async rewrite(world) {
    const engine = await this.machine.open({ settings: this.plan.settings });
    const host = new Host(this, this.volumes[0], engine.exports.find('').device);
    const waits = [];
    this.machine.device.flushMs = 500;
    for (let version = 0; version < 6 && !world.dead; version++) {
      await host.write(4 * PAGE, PAGE, false, false);
      waits.push(host.flush(), engine.drain());
      await world.sleep(20);
    }
    await Promise.all(waits);
  }
}

const STORIES = { rewrites: Rewrites, format: Reformat, bare: BareUse, offline: OfflineSet };

export function createRun(kit, plan) {
  return new (STORIES[plan.profile] ?? Run)(kit, plan);
}
