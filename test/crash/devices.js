// Devices of one life of the process, over media that outlive it. `faults(call)` may give an error code or 'stall'.
import { never } from './world.js';

class Disk {
  inFlight = new Set();
  calls = [];
  faults = () => undefined;

  constructor(kit, world, medium, latencyMs) {
    Object.assign(this, { kit, world, medium, latencyMs });
  }

  read(offset, into) {
    return this.call('read', offset, into.length, (fails) => fails || this.medium.visible.read(offset, into));
  }

  write(offset, data) {
    const [copy, range] = [new Uint8Array(data), { offset, end: offset + data.length }];
    if ([...this.inFlight].some((other) => other.offset < range.end && offset < other.end)) {
      this.world.violation = new Error(`two writes at ${offset} are in flight together`);
    }
    this.inFlight.add(range);
    let write;
    const effect = (fails) => {
      const atoms = copy.length / this.medium.atomBytes;
      const length = fails ? this.world.random.below(atoms) * this.medium.atomBytes : copy.length;
      write = this.medium.write(offset, copy.subarray(0, length));
    };
    return this.call('write', offset, data.length, effect, () => {
      write.completed = true;
      this.inFlight.delete(range);
    });
  }

  flush() {
    const end = this.medium.beginFlush();
    return this.call('flush', 0, 0, (fails) => {
      end(!fails);
      if (fails) this.flushFailed();
    });
  }

  flushFailed() {}

  async close() {
    this.closed = true;
  }

  call(kind, offset, length, effect, completed) {
    const { atomBytes, sizeBytes } = this.medium;
    if (this.closed) return Promise.reject(new this.kit.BlockError('ESHUTDOWN', 'the fake device is closed'));
    if (offset % atomBytes !== 0 || length % atomBytes !== 0 || offset + length > sizeBytes) {
      this.world.violation = new Error(`${kind} of ${length} bytes at ${offset} is unaligned or out of range`);
    }
    const call = { kind, offset, length };
    const fault = this.faults(call);
    this.calls.push(call);
    if (fault === 'stall') return this.world.sleep(50).then(() => this.call(kind, offset, length, effect, completed));
    const finish = () => {
      effect(fault !== undefined);
      return fault && new this.kit.BlockError(fault, `the fake ${kind} failed`);
    };
    return this.start(kind, finish, completed);
  }

  start(kind, finish, completed) {
    return this.world.later((kind === 'flush' && this.flushMs) || this.latencyMs, kind === 'flush', finish, completed);
  }
}

/** NVRAM as a block device. Put a `SectorMerger` over it. */
export class FakeDrive extends Disk {
  constructor(kit, world, medium) {
    super(kit, world, medium, 0.1);
    this.info = { driver: 'direct', persistence: 'fake', durable: true, sizeBytes: medium.sizeBytes };
  }

  commit() {
    return this.flush();
  }

  measure() {
    return this.medium.sizeBytes;
  }

  async grow() {
    this.info.sizeBytes = this.medium.sizeBytes;
  }
}

/** Mapped NVRAM: reads and writes complete inline, and the process can die in the middle of a write. */
export class FakeMemory extends FakeDrive {
  constructor(kit, world, medium, commitsInline) {
    super(kit, world, medium);
    this.info.driver = 'mapped';
    this.commitsInline = commitsInline;
    this.latencyMs = 1;
  }

  write(offset, data) {
    if (!this.world.dead && !this.world.atFlush && this.world.operations + 1 >= this.world.crashAt) {
      this.medium.write(offset, new Uint8Array(data.subarray(0, 8 * this.world.random.below(data.length / 8))));
    }
    return super.write(offset, data);
  }

  start(kind, finish, completed) {
    if (kind === 'flush' && !this.commitsInline) return super.start(kind, finish, completed);
    if (kind === 'read' ? this.world.dead : !this.world.step() || (kind === 'flush' && !this.world.step(true)))
      return never();
    const error = finish();
    completed?.();
    return error && Promise.reject(error);
  }
}

export class FakeArray extends Disk {
  constructor(kit, world, medium, name, geometry) {
    super(kit, world, medium, 4);
    this.identity = { kind: 'device', location: `/dev/${name}`, id: `fake:${name}` };
    this.info = { sizeBytes: medium.sizeBytes, sectorBytes: medium.atomBytes, readOnly: false, geometry };
  }

  writeZeroes(offset, length) {
    return this.write(offset, new Uint8Array(length));
  }

  trim(offset, length) {
    return length > 2 ** 24 ? this.call('trim', offset, length, () => undefined) : this.writeZeroes(offset, length);
  }

  async extents(offset, length) {
    const bytes = new Uint8Array(Math.min(length, 4096 - (offset % 4096)));
    await this.read(offset, bytes);
    const zero = bytes.every((byte) => byte === 0);
    return [{ lengthBytes: bytes.length, hole: zero, zero }];
  }

  flushFailed() {
    this.medium.forgetDropped();
  }

  async refresh() {
    this.info.sizeBytes = this.medium.sizeBytes;
  }
}
