/** Builders of CDBs and readers of sense data, written from the standards and sharing no code with the target. */

export const [GOOD, CHECK_CONDITION, CONFLICT, TASK_ABORTED] = [0x00, 0x02, 0x18, 0x40];

/** Bytes from hexadecimal text, numbers, and `[size, value]` pairs for big-endian fields. */
export function bytes(...parts) {
  const hex = parts.map((part) => {
    if (typeof part === 'string') return part.replaceAll(' ', '');
    const [size, value] = Array.isArray(part) ? part : [1, part];
    return value.toString(16).padStart(2 * size, '0');
  });
  return Buffer.from(hex.join(''), 'hex');
}

export const cdb16 = (opcode, flags, lba, blocks) => bytes(opcode, flags, [8, lba], [4, blocks], '0000');
export const read = (lba, blocks, flags = 0) => cdb16(0x88, flags, lba, blocks);
export const write = (lba, blocks, flags = 0) => cdb16(0x8a, flags, lba, blocks);
export const TEST_UNIT_READY = bytes('00 00 000000 00');
export const SYNCHRONIZE_CACHE = bytes('35 00 00000000 00 0000 00');
export const REPORT_LUNS = bytes('a0 00 00 000000 00001000 00 00');
export const READ_CAPACITY_16 = bytes('9e 10 0000000000000000 00000020 00 00');
export const vpd = (page) => bytes('12 01', page, '0400 00');

export const blocksOf = (value, count = 1) => Buffer.alloc(512 * count, value);

/** `KEY/ASC/ASCQ` in hexadecimal, from either format. */
export function senseText(sense) {
  const [key, asc, ascq] = sense[0] === 0x72 ? sense.subarray(1, 4) : [sense[2], sense[12], sense[13]];
  return [key, asc, ascq].map((byte) => byte.toString(16).padStart(2, '0')).join('/');
}

/** `good`, `conflict`, `aborted` or the sense. */
export function outcomeOf({ status, sense }) {
  return { [GOOD]: 'good', [CONFLICT]: 'conflict', [TASK_ABORTED]: 'aborted' }[status] ?? senseText(sense);
}

/** Stalls the device's calls that `chosen` accepts until `release()`. `reached` resolves at the first. */
export function stall(device, chosen) {
  const gate = { calls: [] };
  const opened = new Promise((resolve) => (gate.release = resolve));
  gate.reached = new Promise((resolve) => {
    device.intercept = (call) => {
      if (!chosen(call)) return undefined;
      gate.calls.push(call);
      resolve();
      return opened;
    };
  });
  return gate;
}
