/** An initiator that tests steer PDU by PDU. It is written from the RFC and shares only CRC32C with the target. */
import { once } from 'node:events';
import { connect } from 'node:net';
import { onTestFinished } from 'vitest';
import { crc32c } from '../../src/linux/crc32c.js';
import { startIscsiServer } from '../../src/frontend/iscsi/server.js';
import { outcomeOf, TEST_UNIT_READY } from '../scsi/cdb.js';
import { exportTable, MemoryDevice } from '../support/memory-device.js';

export const TARGET = 'iqn.2026-01.invalid.hibachi:cache';
export const HOST = 'iqn.2026-01.invalid.test:host';
export const NONE = 0xffffffff;
export const IMMEDIATE = 0x40;
const EMPTY = Buffer.alloc(0);

const padded = (data) => Buffer.concat([data], Math.ceil(data.length / 4) * 4);
const digestOf = (data) => Buffer.from(Uint32Array.of(crc32c(data)).buffer);

/** `words` are 32-bit fields by offset. */
export function encodePdu({ opcode, flags = 0x80, words = {}, cdb, extra = EMPTY, data = EMPTY }, digests = {}) {
  const header = Buffer.concat([Buffer.alloc(48), extra]);
  header.set([opcode, flags]);
  header.writeUInt32BE(data.length, 4);
  header[4] = extra.length / 4;
  for (const [at, value] of Object.entries(words)) header.writeUInt32BE(value >>> 0, Number(at));
  cdb?.copy(header, 32);
  const dataDigest = digests.dataDigest && data.length > 0 ? digestOf(padded(data)) : EMPTY;
  return Buffer.concat([header, digests.headerDigest ? digestOf(header) : EMPTY, padded(data), dataDigest]);
}

export const keysText = (keys) =>
  Buffer.from(
    Object.entries(keys)
      .filter(([, value]) => value !== undefined)
      .map(([key, value]) => `${key}=${value}\0`)
      .join(''),
  );
export const pairsOf = (data) => data.toString().split('\0').slice(0, -1);

export class Initiator {
  digests = {};
  keys = {};
  cmdSn = 0xffff_fff0;
  lastTag = 0;
  isid = 1;
  #input = EMPTY;
  #wake = () => undefined;

  static async connect(address) {
    const initiator = new Initiator(connect({ ...address, noDelay: true }));
    await once(initiator.socket, 'connect');
    return initiator;
  }

  constructor(socket) {
    this.socket = socket;
    socket.on('error', () => undefined);
    socket.on('data', (chunk) => {
      this.#input = Buffer.concat([this.#input, chunk]);
      this.#wake();
    });
    this.closed = new Promise((resolve) => socket.on('close', resolve)).then(() => this.#wake());
    onTestFinished(() => socket.destroy());
  }

  send(pdu) {
    this.socket.write(encodePdu(pdu, this.digests));
  }

  /** Sends a PDU with a new task tag and the next CmdSN, and returns the tag. */
  request(pdu) {
    const words = { 16: ++this.lastTag, 24: this.cmdSn, ...pdu.words };
    if (!(pdu.opcode & IMMEDIATE)) this.cmdSn = (this.cmdSn + 1) >>> 0;
    this.send({ ...pdu, words });
    return words[16];
  }

  /** The next PDU, or undefined once the target has closed. It throws for a wrong digest. */
  async next() {
    for (;;) {
      const pdu = this.#parse();
      if (pdu || this.socket.closed) return pdu;
      await new Promise((resolve) => (this.#wake = resolve));
    }
  }

  /** One step of a login. `to` is the stage asked for, if any. */
  async loginStep(stage, to, keys, { flags = 0, tsih = 0, words = {} } = {}) {
    flags |= (stage << 2) | (to === undefined ? 0 : 0x80 | to);
    const data = Buffer.isBuffer(keys) ? keys : keysText(keys);
    this.request({ opcode: 0x43, flags, data, words: { 8: 0x80000000, 12: (this.isid << 16) | tsih, ...words } });
    const reply = await this.next();
    const answers = Object.fromEntries(pairsOf(reply.data).map((pair) => pair.split('=')));
    return { ...reply, keys: answers, status: reply.header.readUInt16BE(36), tsih: reply.header.readUInt16BE(14) };
  }

  /** Logs in with a single PDU. */
  async login(keys = {}, more = {}) {
    const reply = await this.loginStep(1, 3, { InitiatorName: HOST, TargetName: TARGET, ...keys }, more);
    this.keys = { InitialR2T: 'Yes', ImmediateData: 'Yes', FirstBurstLength: 65536, ...reply.keys };
    this.digests = {
      headerDigest: reply.keys.HeaderDigest === 'CRC32C',
      dataDigest: reply.keys.DataDigest === 'CRC32C',
    };
    return reply;
  }

  /** Sends a command PDU alone. */
  command(cdb, { reads = 0, writes = 0, data, final = true, lun = 0, words } = {}) {
    const flags = (final ? 0x80 : 0) | (reads ? 0x40 : 0) | (writes ? 0x20 : 0) | 1;
    return this.request({ opcode: 0x01, flags, cdb, data, words: { 8: lun << 16, 20: reads || writes, ...words } });
  }

  dataOut(tag, transferTag, data, from, to, pieceBytes = 8192) {
    for (let at = from, dataSn = 0; at < to; at += pieceBytes, dataSn++) {
      const end = Math.min(to, at + pieceBytes);
      const words = { 16: tag, 20: transferTag, 36: dataSn, 40: at };
      this.send({ opcode: 0x05, flags: end === to ? 0x80 : 0, words, data: data.subarray(at, end) });
    }
  }

  /** Runs a command to its status, with as much unsolicited data as was agreed. */
  async run(cdb, { reads = 0, data = EMPTY, pieceBytes = 8192, lun } = {}) {
    const burst = Math.min(data.length, Number(this.keys.FirstBurstLength));
    const immediate = this.keys.ImmediateData === 'Yes' ? Math.min(burst, pieceBytes) : 0;
    const unsolicited = this.keys.InitialR2T === 'No' ? burst : immediate;
    const final = unsolicited === immediate;
    const tag = this.command(cdb, { reads, writes: data.length, data: data.subarray(0, immediate), final, lun });
    this.dataOut(tag, NONE, data, immediate, unsolicited, pieceBytes);
    return this.finish(data, pieceBytes);
  }

  /** Follows the next command that the target speaks of. Gives `{ outcome, tag, data, pdus, last }`. */
  async finish(data, pieceBytes) {
    const pdus = [];
    for (;;) {
      const last = await this.next();
      pdus.push(last);
      if (last.opcode === 0x31)
        this.dataOut(last.tag, last.word(20), data, last.word(40), last.word(40) + last.word(44), pieceBytes);
      if (last.opcode === 0x31 || (last.opcode === 0x25 && !(last.flags & 1))) continue;
      if (last.opcode !== 0x21 && last.opcode !== 0x25) throw new Error(`opcode ${last.opcode} in place of a status`);
      const outcome = outcomeOf({ status: last.header[3], sense: last.data.subarray(2) });
      const dataIn = Buffer.concat(pdus.filter(({ opcode }) => opcode === 0x25).map((pdu) => pdu.data));
      return { outcome, tag: last.tag, data: dataIn, pdus, last };
    }
  }

  /** Returns the response code. */
  async manage(taskFunction, words = {}) {
    const tag = this.request({ opcode: 0x42, flags: 0x80 | taskFunction, words: { 20: NONE, ...words } });
    const reply = await this.next();
    if (reply.opcode !== 0x22 || reply.tag !== tag) throw new Error(`opcode ${reply.opcode} in place of the response`);
    return reply.header[2];
  }

  /** Shows that the target has read all that was sent, and has nothing else to say. */
  async ping(data = EMPTY) {
    const tag = this.request({ opcode: 0x40, words: { 20: NONE }, data });
    const reply = await this.next();
    if (reply?.opcode !== 0x20 || reply.tag !== tag) throw new Error(`opcode ${reply?.opcode} in place of the echo`);
    return reply;
  }

  #parse() {
    const input = this.#input;
    if (input.length < 48) return undefined;
    const length = input.readUIntBE(5, 3);
    const start = this.digests.headerDigest ? 52 : 48;
    const end = start + Math.ceil(length / 4) * 4;
    const total = end + (this.digests.dataDigest && length > 0 ? 4 : 0);
    if (input.length < total) return undefined;
    const header = input.subarray(0, 48);
    if (start > 48 && !digestOf(header).equals(input.subarray(48, 52))) throw new Error('wrong header digest');
    if (total > end && !digestOf(input.subarray(start, end)).equals(input.subarray(end, total)))
      throw new Error('wrong data digest');
    this.#input = input.subarray(total);
    const word = (at) => header.readUInt32BE(at);
    return {
      header,
      word,
      opcode: header[0],
      flags: header[1],
      tag: word(16),
      data: input.subarray(start, start + length),
    };
  }
}

/** Logs in and takes the first unit attention. */
export async function logIn(address, keys = {}, isid = 1) {
  const initiator = Object.assign(await Initiator.connect(address), { isid });
  const { status } = await initiator.login(keys);
  if (status !== 0) throw new Error(`the login ended with status ${status.toString(16)}`);
  await initiator.run(TEST_UNIT_READY);
  return initiator;
}

/** A server on a free port, for the current test. `logged` gathers its log. */
export async function serve({ devices = { default: new MemoryDevice(2 ** 28) }, ...options } = {}) {
  const exports = exportTable(devices);
  const logged = [];
  const note = (fields, message) => logged.push(JSON.stringify({ message, ...fields }));
  const log = { debug: note, info: note, warn: note, error: note };
  const server = await startIscsiServer({ exports, log, addresses: [{ host: '127.0.0.1', port: 0 }], ...options });
  onTestFinished(() => server.close());
  return { server, exports, logged, address: server.addresses[0], device: Object.values(devices)[0] };
}
