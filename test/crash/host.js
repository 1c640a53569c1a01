import { PAGE } from './machine.js';

/** A host that sends seeded requests to one volume, and holds each answer against the model. */
export class Host {
  constructor(run, volume, device) {
    Object.assign(this, { run, volume, device, model: volume.model, random: run.random, world: run.machine.world });
  }

  async request() {
    const { random, run } = this;
    if (random.chance(run.plan.flushChance)) return this.flush();
    const roll = random.fraction();
    if (roll < 0.02) return this.world.sleep(random.pick([5, 300, 2500]));
    if (roll < 0.1 && run.plan.settings.bypass) return this.stream();
    if (roll < 0.12) return this.scan();
    const [offset, length] = this.range();
    if (roll < 0.55) return this.write(offset, length, false);
    if (roll < 0.63) return this.write(offset, length, true);
    if (roll < 0.66) return this.trim(offset, length);
    if (roll < 0.68) return this.extents(offset, length);
    if (roll < 0.7) return this.swap(offset, length);
    if (roll < 0.71) return this.attempt(this.device.prefetch(offset, length));
    return this.read(offset, length);
  }

  range() {
    const { random } = this;
    const [start, regionBytes] = random.pick(this.volume.regions);
    const unit = random.chance(0.5) ? PAGE : this.run.plan.sectorBytes;
    const offset = unit * random.below(Math.floor(regionBytes / unit));
    const mostBytes = random.chance(0.03) ? regionBytes : random.pick([PAGE, PAGE, 4 * PAGE]);
    return [start + offset, Math.min(regionBytes - offset, unit * (1 + random.below(Math.floor(mostBytes / unit))))];
  }

  /** True if the call succeeded and the process lived to say so. */
  async attempt(completion, cancellation) {
    try {
      await completion;
      return !this.world.dead;
    } catch (error) {
      const excused = error.code === 'ECANCELED' ? cancellation?.cancelled : this.run.excuses(this.volume, error);
      if (!excused && !this.world.dead) throw error;
      return false;
    }
  }

  async write(offset, length, zeroes, mayCancel = true) {
    const { data, answered } = this.model.beginWrite(offset, length, zeroes);
    const options = { fua: this.random.chance(this.run.plan.flushChance), keepAllocated: this.random.chance(0.3) };
    if (mayCancel && this.random.chance(0.05)) {
      options.cancellation = new this.run.kit.Cancellation();
      this.world.after(this.world.latency(2), () => options.cancellation.cancel());
    }
    const call = zeroes ? this.device.writeZeroes(offset, length, options) : this.device.write(offset, data, options);
    const succeeded = await this.attempt(call, options.cancellation);
    if (succeeded) answered(options.fua);
    data.fill(0xee);
    return succeeded;
  }

  async stream() {
    const [start, regionBytes] = this.volume.regions[0];
    for (let offset = 0; offset < regionBytes && !this.world.dead;) {
      const length = Math.min(regionBytes - offset, this.run.plan.sectorBytes * (1 + this.random.below(64)));
      await this.write(start + offset, length, false);
      offset += length;
    }
  }

  async scan() {
    const [start, regionBytes] = this.volume.regions[0];
    for (let offset = 0; offset + PAGE <= regionBytes && !this.world.dead; offset += PAGE) {
      await this.read(start + offset, PAGE);
    }
  }

  trim(offset, length) {
    this.model.trim(offset, length);
    return this.attempt(this.device.trim(offset, length));
  }

  async flush() {
    const covered = this.model.beginFlush();
    if (await this.attempt(this.device.flush())) covered();
  }

  async read(offset, length, settle) {
    const [check, bytes] = [this.model.beginRead(offset, length), new Uint8Array(length).fill(0xee)];
    const succeeded = await this.attempt(this.device.read(offset, bytes));
    if (succeeded) check(bytes, settle);
    return succeeded;
  }

  async extents(offset, length) {
    const check = this.model.beginRead(offset, length, 'a claim of zeroes');
    const call = this.device.extents(offset, length);
    if (!(await this.attempt(call))) return;
    const [{ zero, lengthBytes }] = await call;
    if (zero) check(new Uint8Array(lengthBytes));
  }

  /** Under a hold, what was just written reads back, whatever else is waiting. */
  async swap(offset, length) {
    const { data, answered } = this.model.beginWrite(offset, length, false);
    const bytes = new Uint8Array(length);
    const work = async (held) => {
      await held.write(offset, data);
      await this.world.sleep(this.world.latency(2));
      await held.read(offset, bytes);
    };
    if (!(await this.attempt(this.device.hold(offset, length, work)))) return;
    if (Buffer.compare(bytes, data) !== 0 && !this.model.mayDropUnflushed)
      throw new Error(`a write got into a hold at byte ${offset}`);
    answered(false);
  }
}
