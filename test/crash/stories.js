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
    const status = await machine.run(kit.inspectCache(machine.driver(), machine.world)).catch((error) => {
      if (!/not a Hibachi cache|superblocks are damaged|volumes are damaged/.test(error.message)) throw error;
    });
    if (!status) return this;
    if (status.volumes.length === 0) this.volumes = [];
    await machine.run(this.finish());
    return this;
  }
}

/** A story's steps are whole lives, each ended by a power cut. */
class Story extends Run {
  async life(work) {
    this.machine.boot();
    const result = await this.machine.run(work());
    this.machine.crash('power');
    this.crashes++;
    return result;
  }

  async write(engine, offset) {
    const host = new Host(this, this.volumes[0], engine.exports.find('').device);
    await host.write(offset, PAGE, false, false);
    await host.flush();
  }

  async isRefused() {
    return (await this.machine.open()).status().volumes[0].state === 'missing';
  }
}

/** After a release the array is used without the cache. That raises no alarm, but use behind dirty data does. */
class BareUse extends Story {
  async play() {
    const { machine, plan, random } = this;
    Object.assign(plan, { pages: 40, slots: 40, far: false, badPage: false, settings: {} });
    await machine.run(this.setUp());
    const [volume] = this.volumes;
    const [start, length] = volume.regions[0];
    const [writtenBack, dirty, last] = [start + 6 * PAGE, start + 30 * PAGE, start + length - PAGE];

    const bare = volume.model.beginWrite(start, PAGE, false);
    volume.array.medium.writeDurably(start, bare.data);
    bare.answered(true);
    // Held with nothing dirty, an array without an id could still be swapped for another.
    await this.life(() => this.recover());
    if (!plan.identified) await this.requireAlarm(volume, 0, () => this.isRefused());
    await this.life(async () => this.write(await this.recover(), dirty));
    await this.life(async () => {
      const engine = await this.recover();
      for (const offset of [start, writtenBack, last]) await this.write(engine, offset);
      await drain(this, engine, machine.world, false);
      await this.write(engine, dirty);
      await engine.close();
    });
    await this.requireAlarm(volume, random.pick([0, start, writtenBack, dirty, last]), () => this.isRefused());
    if (await this.life(() => this.isRefused())) throw new Error('the array is as it was, but is not served');
    // Going back to what a page held before the cache wrote it is a change like any other.
    volume.array.medium.writeDurably(start, bare.data);
    if (!(await this.life(() => this.isRefused()))) throw new Error('a change behind dirty data raised no alarm');
    return this;
  }
}

/** A released array is written where no witness looks. The clean pages from before must not hide that. */
class Released extends Story {
  async play() {
    const { machine, plan, random } = this;
    Object.assign(plan, { pages: 40, slots: 40, dramPages: 1, settings: { obp: 'off' } });
    await machine.run(this.setUp());
    const [volume] = this.volumes;
    const [start, length] = volume.regions[0];
    await this.life(async () => {
      const engine = await this.recover();
      await this.readBack(engine, volume);
      await engine.close();
    });
    const bare = volume.model.beginWrite(start, length, false);
    volume.array.medium.writeDurably(start, bare.data);
    bare.answered(true);
    machine.boot(1 + random.below(12), true);
    await machine.run(this.recover());
    machine.crash('power');
    await this.life(() => this.finish());
    return this;
  }
}

/** The cache is copied. Once the original has served again, however briefly, the copy is refused. */
class OldCopy extends Story {
  async play() {
    const { machine, plan } = this;
    plan.settings = {};
    await machine.run(this.setUp());
    const [start] = this.volumes[0].regions[0];
    await this.life(async () => this.write(await this.recover(), start));
    const copy = machine.nvram.durable.copy();
    await this.life(async () => this.write(await this.recover(), start));
    [machine.nvram.durable, machine.nvram.visible] = [copy, copy.copy()];
    if (!(await this.life(() => this.isRefused()))) throw new Error('an old copy raised no alarm');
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

const STORIES = { rewrites: Rewrites, format: Reformat, bare: BareUse, released: Released, 'old copy': OldCopy };

export function createRun(kit, plan) {
  return new (STORIES[plan.profile] ?? Run)(kit, plan);
}
