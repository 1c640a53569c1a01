/** MODE SENSE and MODE SELECT (SPC-4, 7.5; SBC-3, 6.4). */
import { readUint64, writeUint64 } from './fields.js';
import type { LogicalUnit } from './logical-unit.js';
import { DEFAULT_MODES, type ModeValues, sameModes } from './modes.js';
import { CheckCondition, invalidCdbField, invalidParameter, Sense } from './sense.js';
import type { Task } from './task.js';

interface ModePage {
  readonly code: number;
  readonly sizeBytes: number;
  /** The bytes that never change and are not zero, by position. */
  readonly fixed: Readonly<Record<number, number>>;
  readonly flags: readonly { readonly name: keyof ModeValues; readonly byte: number; readonly bit: number }[];
}

const PAGES: readonly ModePage[] = [
  // Read-Write Error Recovery.
  { code: 0x01, sizeBytes: 12, fixed: {}, flags: [] },
  // Caching. WCE is on because a write survives power loss only after a flush.
  { code: 0x08, sizeBytes: 20, fixed: {}, flags: [{ name: 'writeCache', byte: 2, bit: 0x04 }] },
  // Control: a task set for each nexus, no log parameters, free reordering, TASK ABORTED status, no limit on BUSY.
  {
    code: 0x0a,
    sizeBytes: 12,
    fixed: { 2: 0x22, 3: 0x10, 5: 0x40, 8: 0xff, 9: 0xff },
    flags: [
      { name: 'descriptorSense', byte: 2, bit: 0x04 },
      { name: 'writeProtect', byte: 4, bit: 0x08 },
    ],
  },
  // Informational Exceptions Control: there are none.
  { code: 0x1c, sizeBytes: 12, fixed: { 2: 0x08 }, flags: [] },
];

const ALL_PAGES = 0x3f;
const ALL_SUBPAGES = 0xff;
const SAVEABLE = 0x80;
const CHANGEABLE: ModeValues = { writeCache: true, descriptorSense: true, writeProtect: true };

function encodePage(page: ModePage, values: ModeValues): Buffer {
  const data = Buffer.alloc(page.sizeBytes);
  data[0] = page.code | (page.flags.length > 0 ? SAVEABLE : 0);
  data[1] = page.sizeBytes - 2;
  if (values !== CHANGEABLE) for (const [at, value] of Object.entries(page.fixed)) data[Number(at)] = value;
  for (const { name, byte, bit } of page.flags) if (values[name]) data[byte] |= bit;
  return data;
}

function blockDescriptor(unit: LogicalUnit, long: boolean): Buffer {
  const data = Buffer.alloc(long ? 16 : 8);
  if (long) writeUint64(data, unit.blocks, 0);
  else data.writeUInt32BE(Math.min(unit.blocks, 0xffff_ffff), 0);
  data.writeUInt32BE(unit.blockBytes, data.length - 4);
  return data;
}

export function modeSense(task: Task, unit: LogicalUnit): undefined {
  const { cdb } = task;
  const short = cdb[0] === 0x1a;
  const code = cdb[2] & 0x3f;
  const pages = PAGES.filter((page) => code === ALL_PAGES || code === page.code);
  if (pages.length === 0) throw invalidCdbField(2);
  if (cdb[3] !== 0 && cdb[3] !== ALL_SUBPAGES) throw invalidCdbField(3);

  const values = [unit.modes.current, CHANGEABLE, DEFAULT_MODES, unit.modes.saved][cdb[2] >> 6];
  const longLba = !short && (cdb[1] & 0x10) !== 0;
  const descriptor = cdb[1] & 0x08 ? Buffer.alloc(0) : blockDescriptor(unit, longLba);
  const header = Buffer.alloc(short ? 4 : 8);
  const data = Buffer.concat([header, descriptor, ...pages.map((page) => encodePage(page, values))]);
  data.writeUIntBE(data.length - (short ? 1 : 2), 0, short ? 1 : 2);
  // WP and DPOFUA.
  const isProtected = unit.device.info.readOnly || task.nexus.isReadOnly(unit) || unit.modes.current.writeProtect;
  data[short ? 2 : 3] = (isProtected ? 0x80 : 0) | 0x10;
  if (descriptor.length === 16) data[4] = 0x01;
  data[header.length - 1] = descriptor.length;
  task.reply(data, short ? cdb[4] : cdb.readUInt16BE(7));
}

export async function modeSelect(task: Task, unit: LogicalUnit): Promise<void> {
  const { cdb, nexus } = task;
  const short = cdb[0] === 0x15;
  const list = task.parameters(short ? cdb[4] : cdb.readUInt16BE(7));
  const { writeCache, writeProtect } = await unit.change(task, async () => {
    const before = unit.modes.current;
    let values = before;
    let at = list.length === 0 ? 0 : checkHeader(list, short, unit);
    // Without PF, the pages would be in a vendor's format.
    if (at < list.length && !(cdb[1] & 0x10)) throw invalidCdbField(1);
    for (; at < list.length; at += 2 + list[at + 1]) values = applyPage(list, at, values);

    await unit.modes.select(values, (cdb[1] & 0x01) !== 0);
    if (!sameModes(values, before)) {
      nexus.target.raise(unit, Sense.modeParametersChanged, (name) => name !== nexus.port.name);
    }
    return values;
  });
  if (writeCache && !writeProtect) return;
  // No host will flush the writes that began under the old modes. Even with no change: this may be a second try.
  const begun = [...nexus.target.nexuses].flatMap((each) => each.runningWrites(unit.lun));
  for (const { settled } of begun) await settled;
  await unit.device.flush();
}

/** Returns where the pages start. A block descriptor may only repeat what is so. */
function checkHeader(list: Buffer, short: boolean, unit: LogicalUnit): number {
  const start = short ? 4 : 8;
  if (list.length < start) throw new CheckCondition(Sense.parameterListLengthError);
  const descriptorBytes = short ? list[3] : list.readUInt16BE(6);
  if (descriptorBytes === 0) return start;
  const long = !short && (list[4] & 0x01) !== 0;
  if (descriptorBytes !== (long ? 16 : 8)) throw invalidParameter(short ? 3 : 6);
  const end = start + descriptorBytes;
  if (list.length < end) throw new CheckCondition(Sense.parameterListLengthError);
  const blocks = long ? readUint64(list, start) : list.readUInt32BE(start);
  const all = long ? 2 ** 64 : 0xffff_ffff;
  if (blocks !== 0 && blocks !== unit.blocks && blocks !== all) throw invalidParameter(start);
  if (list.readUInt32BE(end - 4) !== unit.blockBytes) throw invalidParameter(end - 3);
  return end;
}

function applyPage(list: Buffer, at: number, before: ModeValues): ModeValues {
  const page = PAGES.find(({ code }) => code === (list[at] & ~SAVEABLE));
  if (page === undefined) throw invalidParameter(at);
  if (at + 1 < list.length && list[at + 1] !== page.sizeBytes - 2) throw invalidParameter(at + 1);
  if (at + page.sizeBytes > list.length) throw new CheckCondition(Sense.parameterListLengthError);
  const values = { ...before };
  for (const { name, byte, bit } of page.flags) values[name] = (list[at + byte] & bit) !== 0;
  const wrong = encodePage(page, values).findIndex((byte, index) => index >= 2 && byte !== list[at + index]);
  if (wrong >= 0) throw invalidParameter(at + wrong);
  return values;
}
