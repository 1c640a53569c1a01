/** NBD written out by hand, with the protocol's literal numbers, so that a wrong constant in the product shows. */
import { once } from 'node:events';
import { connect } from 'node:net';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { startNbdServer } from '../../src/frontend/nbd/server.js';
import { exportTable } from '../support/memory-device.js';
import { scratchFolder } from '../support/run.js';

export const [KIB, MIB] = [1024, 2 ** 20];
export const [READ, WRITE, DISC, FLUSH, TRIM, CACHE, WRITE_ZEROES, BLOCK_STATUS] = [0, 1, 2, 3, 4, 5, 6, 7];
export const OPTION_ERROR = 2 ** 31;

/** A big-endian number of so many bytes. */
export const be = (bytes, value) => Buffer.from(value.toString(16).padStart(2 * bytes, '0'), 'hex');
export const text = (value) => Buffer.concat([be(4, Buffer.byteLength(value)), Buffer.from(value)]);

export function option(number, ...parts) {
  const data = Buffer.concat(parts);
  return Buffer.concat([Buffer.from('IHAVEOPT'), be(4, number), be(4, data.length), data]);
}

export const go = (name = '') => option(7, text(name), be(2, 0));
export const stay = (flags, id = 1) => option(0x48424331, be(4, flags), be(16, id));
export const selectAllocation = (name = '') => option(10, text(name), be(4, 1), text('base:allocation'));

export function request(command, offset = 0, length = 0, { flags = 0, cookie = 1 } = {}) {
  return Buffer.concat([be(4, 0x25609513), be(2, flags), be(2, command), be(8, cookie), be(8, offset), be(4, length)]);
}

export const write = (offset, data, more) => Buffer.concat([request(WRITE, offset, data.length, more), data]);

/** A server that lasts as long as the test. `logged` collects its warnings. */
export async function serveDevices(devices, settings = {}, { tcp = false, ...options } = {}) {
  const exports = exportTable(devices);
  const address = tcp ? { host: '127.0.0.1', port: 0 } : { path: join(scratchFolder(), 'nbd.sock') };
  const logged = [];
  const keep = (fields, message) => logged.push(`${message}: ${fields.cause}`);
  const log = { debug() {}, info() {}, warn: keep, error: keep };
  const server = await startNbdServer({ exports, addresses: [address], settings, log, ...options });
  onTestFinished(() => server.close(0));
  return { server, exports, logged, address: server.addresses[0], uri: server.uris('')[0] };
}

/** Holds back the device's calls that `matches` until `release()`. `calls` lists them. */
export function stall(device, matches = () => true) {
  const gate = { calls: [] };
  const opened = new Promise((resolve) => (gate.release = resolve));
  device.intercept = (call) => {
    if (!matches(call)) return undefined;
    gate.calls.push(call);
    return new Promise((resolve, reject) => {
      call.options?.cancellation?.onCancel(() => reject(new Error('cancelled')));
      void opened.then(resolve);
    });
  };
  return gate;
}

/** Reads only when asked to. */
export class RawClient {
  constructor(address) {
    this.use(connect(address));
    onTestFinished(() => void this.socket.destroy());
  }

  use(socket) {
    this.socket = socket.on('error', () => undefined);
  }

  /** Past the greeting. */
  static async greeted(address, flags = 3) {
    const client = new RawClient(address);
    client.greeting = await client.take(18);
    client.send(be(4, flags));
    return client;
  }

  /** Ready for requests. */
  static async open(address, { name = '', structured = false, options = [] } = {}) {
    const client = await RawClient.greeted(address);
    for (const bytes of [...options, ...(structured ? [option(8), selectAllocation(name)] : []), go(name)]) {
      const { type } = (await client.ask(bytes)).at(-1);
      if (type !== 1) throw new Error(`refused with ${type - OPTION_ERROR}`);
    }
    return client;
  }

  send(...parts) {
    this.socket.write(Buffer.concat(parts));
  }

  async take(length) {
    const parts = [];
    for (let left = length; left > 0;) {
      const part = this.socket.read(Math.min(left, this.socket.readableLength || 1));
      if (part) left -= parts[parts.push(part) - 1].length;
      else if (this.socket.destroyed) throw new Error('closed');
      else {
        await new Promise((resolve) => {
          const wake = () => (this.socket.off('readable', wake).off('close', wake), resolve());
          this.socket.on('readable', wake).on('close', wake);
        });
      }
    }
    return Buffer.concat(parts);
  }

  /** Every reply to one option. */
  async ask(bytes) {
    this.send(bytes);
    const replies = [];
    for (;;) {
      const header = await this.take(20);
      const type = header.readUInt32BE(12);
      replies.push({ type, data: await this.take(header.readUInt32BE(16)) });
      if (type === 1 || type > OPTION_ERROR) return replies;
    }
  }

  /** `dataLength` is what follows a simple reply without an error. */
  async reply(dataLength = 0) {
    const header = await this.take(16);
    const cookie = header.readBigUInt64BE(8);
    if (header.readUInt32BE() === 0x67446698) {
      const error = header.readUInt32BE(4);
      return { cookie, error, data: await this.take(error ? 0 : dataLength) };
    }
    const [flags, chunk] = [header.readUInt16BE(4), header.readUInt16BE(6)];
    const data = await this.take((await this.take(4)).readUInt32BE());
    return { cookie, flags, chunk, data, error: chunk > 2 ** 15 ? data.readUInt32BE() : 0 };
  }

  call(bytes, dataLength) {
    this.send(bytes);
    return this.reply(dataLength);
  }

  /** Resolves when the server has hung up. */
  async hungUp() {
    if (!this.socket.destroyed) await new Promise((resolve) => this.socket.on('close', resolve).resume());
  }

  async drop() {
    await once(this.socket.destroy(), 'close');
  }
}
