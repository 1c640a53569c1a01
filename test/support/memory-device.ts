import { refuseChange, refuseRange } from '../../src/block/block-device.js';
import { RangeLock } from '../../src/base/range-lock.js';

const PAGE = 4096;

/**
 * A sparse `SharedDevice` in memory. Calls complete inline unless `intercept(call)` returns a promise, which the call
 * then waits for: that is how a test stalls or fails one.
 */
export class MemoryDevice {
  pages = new Map();
  intercept = undefined;
  lock = new RangeLock();

  constructor(sizeBytes, info = {}) {
    this.info = { sizeBytes, sectorBytes: 512, readOnly: false, ...info };
  }

  read(offset, into, options) {
    const work = () => this.peek(offset, into);
    return refuseRange(this.info, offset, into.length) ?? this.call('read', offset, into.length, options, work);
  }

  write(offset, data, options) {
    const work = () => this.poke(offset, data);
    return refuseChange(this.info, offset, data.length) ?? this.call('write', offset, data.length, options, work);
  }

  writeZeroes(offset, length, options, kind = 'writeZeroes') {
    const work = () => {
      for (const [page, bytes] of this.pages) {
        const [from, to] = [offset - page * PAGE, offset + length - page * PAGE];
        if (from <= 0 && to >= PAGE && !options?.keepAllocated) this.pages.delete(page);
        else if (to > 0) bytes.fill(0, Math.max(0, from), to);
      }
    };
    return refuseChange(this.info, offset, length) ?? this.call(kind, offset, length, options, work);
  }

  trim(offset, length, options) {
    return this.writeZeroes(offset, length, options, 'trim');
  }

  flush(options) {
    return this.intercept?.({ kind: 'flush', options });
  }

  prefetch(offset, length) {
    return refuseRange(this.info, offset, length);
  }

  async extents(offset, length) {
    await refuseRange(this.info, offset, length);
    let page = Math.floor(offset / PAGE);
    const hole = !this.pages.has(page);
    if (hole)
      page = [...this.pages.keys()].reduce((next, used) => (used > page && used < next ? used : next), Infinity);
    else while (this.pages.has(page)) page++;
    return [{ lengthBytes: Math.min(length, page * PAGE - offset), hole, zero: hole }];
  }

  hold(offset, length, work, options) {
    const held = { read: (at, into) => this.peek(at, into), write: (at, data) => this.poke(at, data) };
    return this.lock.run(offset, offset + length, () => work(held), options?.cancellation);
  }

  peek(offset, into) {
    this.eachPage(offset, into, (page, at, part) => {
      if (this.pages.has(page)) part.set(this.pages.get(page).subarray(at, at + part.length));
      else part.fill(0);
    });
  }

  poke(offset, data) {
    this.eachPage(offset, data, (page, at, part) => {
      if (!this.pages.has(page)) this.pages.set(page, new Uint8Array(PAGE));
      this.pages.get(page).set(part, at);
    });
  }

  eachPage(offset, bytes, visit) {
    for (let done = 0; done < bytes.length;) {
      const at = (offset + done) % PAGE;
      const length = Math.min(PAGE - at, bytes.length - done);
      visit(Math.floor((offset + done) / PAGE), at, bytes.subarray(done, done + length));
      done += length;
    }
  }

  call(kind, offset, length, options, work) {
    const wait = this.intercept?.({ kind, offset, length, options });
    if (!wait && this.lock.isFree(offset, offset + length)) return work();
    wait?.catch(() => undefined);
    return this.lock.run(offset, offset + length, () => Promise.resolve(wait).then(work), options?.cancellation);
  }
}

/** An `ExportTable` over devices by name. Call `changed()` after editing `exports` or a device's size. */
export function exportTable(devices) {
  const listeners = new Set();
  const exports = Object.entries(devices).map(([name, device], lun) => {
    const saved = new Map();
    const state = { load: (key) => saved.get(key), save: async (key, value) => void saved.set(key, value) };
    return { name, device, state, scsi: { lun, serial: `test${lun}`, naa: `3${String(lun).padStart(15, '0')}` } };
  });
  return {
    exports,
    list: () => exports,
    find: (name) => (name === '' ? exports[0] : exports.find((entry) => entry.name === name)),
    onChange: (listener) => (listeners.add(listener), () => listeners.delete(listener)),
    changed: () => listeners.forEach((listener) => listener()),
  };
}
