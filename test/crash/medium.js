const PAGE = 4096;

/** Sparse bytes. A copy shares its pages until they are written. */
export class Bytes {
  pages = new Map();
  unshared = new Set();

  read(offset, into) {
    this.each(offset, into.length, (page, at, done, length) => {
      const bytes = this.pages.get(page);
      if (bytes) into.set(bytes.subarray(at, at + length), done);
      else into.fill(0, done, done + length);
    });
    return into;
  }

  write(offset, data) {
    this.each(offset, data.length, (page, at, done, length) => {
      if (!this.unshared.has(page)) this.pages.set(page, this.pages.get(page)?.slice() ?? new Uint8Array(PAGE));
      this.unshared.add(page);
      this.pages.get(page).set(data.subarray(done, done + length), at);
    });
  }

  copy() {
    const copy = new Bytes();
    copy.pages = new Map(this.pages);
    this.unshared.clear();
    return copy;
  }

  each(offset, total, visit) {
    for (let done = 0; done < total;) {
      const at = (offset + done) % PAGE;
      const length = Math.min(PAGE - at, total - done);
      visit(Math.floor((offset + done) / PAGE), at, done, length);
      done += length;
    }
  }
}

/** Storage with a volatile cache. It outlives the process, and a power cut keeps any atoms of what was not flushed. */
export class Medium {
  visible = new Bytes();
  durable = new Bytes();
  unflushed = [];

  constructor(sizeBytes, atomBytes) {
    this.sizeBytes = sizeBytes;
    this.atomBytes = atomBytes;
  }

  /** A flush covers the write once `completed` is set on the result. */
  write(offset, data) {
    const write = { offset, data, completed: false };
    this.visible.write(offset, data);
    this.unflushed.push(write);
    return write;
  }

  /** As someone else would, while no process of ours runs. */
  writeDurably(offset, data) {
    for (const bytes of [this.visible, this.durable]) bytes.write(offset, data);
  }

  /** Call it when a flush begins. Gives the function that ends the flush, well or by dropping what it covered. */
  beginFlush() {
    const covered = new Set(this.unflushed.filter((write) => write.completed));
    return (succeeds) => {
      for (const write of this.unflushed)
        if (succeeds && covered.has(write)) this.durable.write(write.offset, write.data);
      this.unflushed = this.unflushed.filter((write) => !covered.has(write));
    };
  }

  /** Shows what a failed flush dropped. */
  forgetDropped() {
    this.visible = this.durable.copy();
    for (const write of this.unflushed) this.visible.write(write.offset, write.data);
  }

  processDied() {
    for (const write of this.unflushed) write.completed = true;
  }

  /** What a power cut might leave. */
  afterPowerCut(random) {
    const [left, keepChance] = [this.durable.copy(), random.pick([0, 0.3, 0.5, 0.8])];
    for (const { offset, data } of this.unflushed) {
      if (!random.chance(0.3)) {
        if (random.chance(keepChance)) left.write(offset, data);
        continue;
      }
      const torn = left.read(offset, new Uint8Array(data.length));
      for (let at = 0; at < data.length; at += this.atomBytes) {
        if (random.uint32() % 2) for (let byte = at; byte < at + this.atomBytes; byte++) torn[byte] = data[byte];
      }
      left.write(offset, torn);
    }
    return left;
  }

  cutPower(random) {
    this.durable = this.afterPowerCut(random);
    this.unflushed = [];
    this.forgetDropped();
  }

  flipBit(offset, bit = 0) {
    for (const bytes of [this.visible, this.durable]) {
      bytes.write(offset, Uint8Array.of(bytes.read(offset, new Uint8Array(1))[0] ^ (1 << bit)));
    }
  }
}
