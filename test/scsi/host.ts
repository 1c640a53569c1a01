import { SILENT_LOG } from '../../src/base/log.js';
import { targetPort } from '../../src/frontend/iscsi/names.js';
import { ScsiTarget } from '../../src/frontend/scsi/target.js';
import { Task } from '../../src/frontend/scsi/task.js';
import { exportTable, MemoryDevice } from '../support/memory-device.js';
import { outcomeOf, TEST_UNIT_READY } from './cdb.js';

class DirectTask extends Task {
  allocate = (bytes) => Buffer.alloc(bytes, 0xee);
  onEnded() {}
  onReleased() {}
  respond() {
    this.resolve({ outcome: outcomeOf(this), data: this.dataIn, sense: this.sense });
  }
}

/** A host that hands its commands straight to the SCSI layer. */
export class Host {
  constructor(target, name, accessTo = () => 'read-write') {
    this.nexus = target.connect({ name, accessTo });
  }

  /** Gives `{ outcome, data, sense }`. The promise has the task as `task`. */
  send(cdb, dataOut = Buffer.alloc(0), { lun = 0, attribute = 'simple' } = {}) {
    const inLimit = dataOut.length > 0 || [0x93, 0x89, 0x42].includes(cdb[0]) ? 0 : 2 ** 26;
    const task = new DirectTask(this.nexus, lun, Buffer.concat([cdb], 16), attribute, inLimit, dataOut.length);
    const result = new Promise((resolve) => (task.resolve = resolve));
    task.dataOut = dataOut;
    this.nexus.start(task);
    return Object.assign(result, { task });
  }

  async outcome(...args) {
    return (await this.send(...args)).outcome;
  }

  async data(...args) {
    const { outcome, data } = await this.send(...args);
    if (outcome !== 'good') throw new Error(`the command ended with ${outcome}`);
    return data;
  }

  /** Takes all pending unit attentions. */
  async attentions(lun = 0) {
    const found = [];
    for (;;) {
      const outcome = await this.outcome(TEST_UNIT_READY, undefined, { lun });
      if (!outcome.startsWith('06/')) return found;
      found.push(outcome);
    }
  }
}

/** A target with hosts `a`, `b` and `c`, whose first unit attentions are taken. Pass `exports` again for a restart. */
export async function setUp({ device = new MemoryDevice(2 ** 26), exports = exportTable({ default: device }) } = {}) {
  const target = new ScsiTarget(exports, targetPort('iqn.2026-01.invalid.test:target'), SILENT_LOG);
  const [a, b, c] = ['a', 'b', 'c'].map(
    (name) => new Host(target, `iqn.2026-01.invalid.test:${name},i,0x000000000001`),
  );
  for (const host of [a, b, c]) for (const { scsi } of exports.list()) await host.attentions(scsi.lun);
  return { target, exports, device: exports.list()[0].device, a, b, c };
}
