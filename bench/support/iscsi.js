// The peer and the two loads of the iSCSI benchmark.
import { once } from 'node:events';
import { truncateSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { MEDIA, output } from './servers.js';

export const IQN = 'iqn.2026-01.invalid.hibachi:bench';
const [HEADER_BYTES, BLOCK_BYTES] = [48, 512];

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** A tgtd of our own, with its own control socket, serving a file in RAM with default settings. */
export async function tgt(lab, sizeBytes) {
  const folder = lab.folder(MEDIA.tmpfs);
  const [image, control, port] = [join(folder, 'image'), join(folder, 'control'), await freePort()];
  writeFileSync(image, '');
  truncateSync(image, sizeBytes);
  const admin = (words, ...more) =>
    output('env', [`TGT_IPC_SOCKET=${control}`, 'tgtadm', '-C', '1', '--lld', 'iscsi', ...words.split(' '), ...more]);
  const answers = () =>
    admin('--op show --mode target').then(
      () => true,
      () => false,
    );
  const args = ['--foreground', '-C', '1', '--iscsi', `portal=127.0.0.1:${port}`];
  const server = await lab.start('tgt', 'tgtd', args, answers, { TGT_IPC_SOCKET: control });
  await admin('--op new --mode target --tid 1 --targetname', IQN);
  await admin('--op new --mode logicalunit --tid 1 --lun 1 --backing-store', image);
  await admin('--op bind --mode target --tid 1 --initiator-address 127.0.0.1');
  return Object.assign(server, { port, lun: 1 });
}

/** `qemu-img bench`. It cannot go at random, but a step of many requests visits every one and is no stream. */
export async function qemuImg({ port, lun }, { write, requestBytes, depth, requests }) {
  const shape = ['-c', requests, '-d', depth, '-s', requestBytes, '-S', 1021 * requestBytes].map(String);
  const url = `iscsi://127.0.0.1:${port}/${IQN}/${lun}`;
  const text = await output('qemu-img', [
    'bench',
    '-f',
    'raw',
    ...shape,
    ...(write ? ['-w', '--pattern=90'] : []),
    url,
  ]);
  return { requests, perSecond: requests / Number(/completed in ([\d.]+) seconds/.exec(text)[1]) };
}

/**
 * A lean initiator, for what `qemu-img` does not tell: latencies, and the rate when the client is not the limit.
 * It sends random requests small enough for one PDU, and a new one for each that ends.
 */
export async function leanInitiator({ port, lun }, { write, requestBytes, depth, requests, rangeBytes }) {
  const socket = connect({ host: '127.0.0.1', port, noDelay: true });
  const pduBytes = HEADER_BYTES + (write ? requestBytes : 0);
  const [sentAtMs, latenciesMs] = [new Float64Array(depth), new Float64Array(requests)];
  let [cmdSn, expStatSn, sent, ended, startMs] = [0, 0, 0, 0, 0];

  function commands(tags, opcode) {
    const bytes = Buffer.allocUnsafe(tags.length * pduBytes);
    const moves = opcode === 0 ? 0 : requestBytes;
    tags.forEach((tag, index) => {
      const at = index * pduBytes;
      bytes.fill(0, at, at + HEADER_BYTES).set([0x01, moves === 0 ? 0x81 : write ? 0xa1 : 0xc1], at);
      bytes.writeUInt32BE(write ? moves : 0, at + 4);
      bytes[at + 9] = lun;
      [tag, moves, cmdSn++, expStatSn].forEach((word, place) => bytes.writeUInt32BE(word, at + 16 + 4 * place));
      bytes[at + 32] = opcode;
      bytes.writeUInt32BE((Math.floor((Math.random() * rangeBytes) / requestBytes) * moves) / BLOCK_BYTES, at + 34);
      bytes.writeUInt16BE(moves / BLOCK_BYTES, at + 39);
      sentAtMs[tag] = performance.now();
    });
    return bytes;
  }

  function issue(tags) {
    tags.length = Math.min(tags.length, requests - sent);
    sent += tags.length;
    if (tags.length > 0) socket.write(commands(tags, write ? 0x2a : 0x28));
  }

  const keys = `InitiatorName=${IQN}-host\0TargetName=${IQN}\0ImmediateData=Yes\0MaxRecvDataSegmentLength=262144\0`;
  const login = Buffer.alloc(HEADER_BYTES + 4 * Math.ceil(keys.length / 4));
  login.set([0x43, 0x87, 0, 0, 0, 0, 0, keys.length, 0x80]);
  login.write(keys, HEADER_BYTES);
  socket.write(login);

  let rest = Buffer.alloc(0);
  for await (const chunk of socket) {
    const input = rest.length > 0 ? Buffer.concat([rest, chunk]) : chunk;
    const free = [];
    let at = 0;
    for (let end; at + HEADER_BYTES <= input.length; at = end) {
      end = at + HEADER_BYTES + 4 * Math.ceil(input.readUIntBE(at + 5, 3) / 4);
      if (end > input.length) break;
      if (input[at] === 0x25 && !(input[at + 1] & 0x01)) continue;
      expStatSn = (input.readUInt32BE(at + 24) + 1) >>> 0;
      if (input[at] === 0x23) {
        if (input[at + 36] !== 0) throw new Error('the login was refused');
        // TEST UNIT READY, to take the first unit attention.
        socket.write(commands([0], 0).subarray(0, HEADER_BYTES));
      } else if (startMs === 0) {
        startMs = performance.now();
        free.push(...Array(depth).keys());
      } else {
        if ((input[at] !== 0x21 && input[at] !== 0x25) || input[at + 3] !== 0) throw new Error('a command failed');
        const tag = input.readUInt32BE(at + 16);
        latenciesMs[ended++] = performance.now() - sentAtMs[tag];
        free.push(tag);
      }
    }
    rest = input.subarray(at);
    if (ended === requests) break;
    issue(free);
  }
  if (ended < requests) throw new Error('the target closed the connection');
  const perSecond = (1000 * requests) / (performance.now() - startMs);
  return { requests, perSecond, p99Us: 1000 * latenciesMs.sort()[Math.floor(0.99 * requests)] };
}
