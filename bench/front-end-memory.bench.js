import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect as connectTls } from 'node:tls';
import { FRONT_ENDS } from '../dist/src/frontend/registry.js';
import { figure, printTable, readArguments } from './support/rounds.js';
import { inLab, MIB } from './support/servers.js';

export const summary =
  "each front end's peak memory under greedy and stalled clients, against the bound that it states";

const PROBE = join(import.meta.dirname, 'support', 'front-end-probe.js');
const PSK = Buffer.alloc(32, 7);
const [READ, WRITE] = [0, 1];

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const option = (text) => Buffer.concat([Buffer.from('IHAVEOPT'), hex(text)]);

function request(command, lengthBytes) {
  const header = Buffer.alloc(28);
  header.writeUInt32BE(0x25609513);
  header.writeUInt16BE(command, 6);
  header.writeUInt32BE(lengthBytes, 24);
  return header;
}

/** A socket past the handshake, which nobody reads yet. */
async function openNbd(uri) {
  const { protocol, hostname: host, port } = new URL(uri);
  let socket = connect({ host, port }).on('error', () => undefined);
  const ask = (bytes) => (socket.write(bytes), once(socket, 'data'));
  await once(socket, 'data');
  socket.write(hex('00000003'));
  if (protocol === 'nbds:') {
    await ask(option('00000005 00000000'));
    socket = connectTls({ socket, pskCallback: () => ({ identity: 'bench', psk: PSK }) }).on('error', () => undefined);
  }
  await ask(option('00000001 00000000'));
  return socket.pause();
}

/** Keeps `depth` requests going. `sizeOf` gives each one's length. */
const keepAsking = (command, depth, sizeOf) => async (uri, endMs) => {
  const socket = await openNbd(uri);
  const payload = Buffer.alloc(command === WRITE ? 32 * MIB : 0, 1);
  for (let round = 0; performance.now() < endMs && !socket.destroyed; round++) {
    let owedBytes = 0;
    socket.cork();
    for (let index = 0; index < depth; index++) {
      const lengthBytes = sizeOf(round);
      socket.write(request(command, lengthBytes));
      if (command === WRITE) socket.write(payload.subarray(0, lengthBytes));
      owedBytes += 16 + (command === READ ? lengthBytes : 0);
    }
    socket.uncork();
    await new Promise((resolve) => {
      socket.removeAllListeners('data').removeAllListeners('close').on('close', resolve);
      socket.on('data', (chunk) => (owedBytes -= chunk.length) === 0 && resolve()).resume();
    });
  }
  socket.destroy();
};

/** Asks for 256 MiB, reads none of it, and hangs up after `stayMs`. */
const askAndLeave = (stayMs) => async (uri, endMs) => {
  while (performance.now() < endMs) {
    const socket = await openNbd(uri);
    socket.write(Buffer.concat(Array(8).fill(request(READ, 32 * MIB))));
    await sleep(Math.min(stayMs, endMs - performance.now()));
    socket.destroy();
  }
};

/** QEMU, killed after `stayMs` with its commands pending. */
const initiator = (flags, stayMs) => async (uri, endMs) => {
  while (performance.now() < endMs) {
    const timeout = Math.ceil(Math.min(stayMs, endMs - performance.now() + 1));
    const args = ['bench', '-f', 'raw', '-c', '100000000', ...flags.split(' '), uri];
    await new Promise((resolve, reject) =>
      execFile('qemu-img', args, { timeout, killSignal: 'SIGKILL' }, (error) =>
        error?.killed ? resolve() : reject(error),
      ),
    );
  }
};

const huge = () => 32 * MIB;
const LOADS = [
  ['nbd', '8 clients read 32 MiB at a time', 8, keepAsking(READ, 4, huge)],
  ['nbd', '8 clients write 32 MiB at a time', 8, keepAsking(WRITE, 2, huge)],
  ['nbd', '8 clients hang up with reads pending', 8, askAndLeave(50)],
  ['nbd', '127 clients stop reading', 127, askAndLeave(Infinity)],
  ['nbd', '127 clients, 1,024 reads of 4 KiB each', 127, keepAsking(READ, 1024, () => 4096)],
  ['nbd', '32 clients, sizes that keep changing', 32, keepAsking(READ, 32, (round) => 4096 << (round % 10))],
  ['nbd', '8 clients read 32 MiB at a time over TLS', 8, keepAsking(READ, 4, huge), { tls: true }],
  ['nbd', '8 clients write 32 MiB at a time over TLS', 8, keepAsking(WRITE, 2, huge), { tls: true }],
  ['iscsi', '8 initiators read 32 MiB at a time', 8, initiator('-s 32M -d 2', Infinity)],
  ['iscsi', '8 initiators are killed with writes pending', 8, initiator('-w -s 16M -d 4', 4000)],
];

const statusBytes = ({ child }, field) =>
  1024 * Number(new RegExp(`^${field}:\\s+(\\d+)`, 'm').exec(readFileSync(`/proc/${child.pid}/status`, 'utf8'))[1]);

export async function run(args) {
  const { seconds } = readArguments(args, { seconds: 10 });
  const rows = [];
  for (const [name, title, clients, load, { tls } = {}] of LOADS) {
    await inLab(async (lab) => {
      const keys = join(lab.folder(), 'keys.psk');
      writeFileSync(keys, `bench:${PSK.toString('hex')}`);
      const settings = tls ? { 'tls-psk': keys } : {};
      let uri;
      const ready = (printed) => (uri = /^\w+:\/\/.*(?=\n)/m.exec(printed)?.[0]);
      const server = await lab.start(name, process.execPath, [PROBE, name, JSON.stringify(settings)], ready);
      const idleBytes = statusBytes(server, 'VmRSS');
      const endMs = performance.now() + 1000 * seconds;
      await Promise.all(Array.from({ length: clients }, () => load(uri, endMs)));
      const grownBytes = statusBytes(server, 'VmHWM') - idleBytes;
      const frontEnd = FRONT_ENDS.find((each) => each.name === name);
      const boundBytes = frontEnd.peakMemoryBytes({ addresses: [], settings });
      if (grownBytes > boundBytes) process.exitCode = 1;
      rows.push([
        frontEnd.title,
        title,
        figure(grownBytes / MIB),
        figure(boundBytes / MIB),
        figure(grownBytes / boundBytes),
      ]);
    });
  }
  const header = ['Front end', 'Load', 'Peak growth, MiB', 'Stated bound, MiB', 'Ratio'];
  printTable(`Resident memory over ${figure(seconds)} s, before a device that holds none`, header, rows);
}
