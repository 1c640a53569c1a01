import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { succeed } from '../nbd/peers.js';
import { scratchFolder } from '../support/run.js';

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** One monitor and one OSD in memory, on loopback and without authentication, with a pool named `rbd`. */
export async function startCeph() {
  const folder = scratchFolder();
  const [config, map, fsid] = [join(folder, 'ceph.conf'), join(folder, 'monmap'), randomUUID()];
  const monitor = `[v2:127.0.0.1:${await freePort()}]`;
  writeFileSync(
    config,
    `[global]
fsid = ${fsid}
mon host = ${monitor}
public addr = 127.0.0.1
cluster addr = 127.0.0.1
ms bind msgr1 = false
auth cluster required = none
auth service required = none
auth client required = none
run dir = ${folder}
crash dir = ${folder}
admin socket =
log file = ${folder}/$name.log
mon cluster log file = ${folder}/cluster.log
mon data = ${folder}/mon
mon data avail crit = 0
osd data = ${folder}/osd
osd objectstore = memstore
osd pool default size = 1
osd pool default min size = 1
osd crush chooseleaf type = 0
osd class update on start = false
`,
  );
  const pids = [];
  const tool = (program, ...args) => succeed(program, ['-c', config, ...args]);
  const daemon = (program, ...args) => {
    const child = spawn(program, ['-c', config, '-f', ...args], { stdio: 'ignore' });
    pids.push(child.pid);
    onTestFinished(async () => void (child.kill('SIGKILL') && (await once(child, 'exit'))));
  };

  await tool('monmaptool', '--create', '--addv', 'a', monitor, '--fsid', fsid, map);
  await tool('ceph-mon', '--mkfs', '-i', 'a', '--monmap', map);
  daemon('ceph-mon', '-i', 'a');
  const osd = randomUUID();
  await tool('ceph', 'osd', 'new', osd);
  mkdirSync(join(folder, 'osd'));
  await tool('ceph-osd', '--mkfs', '-i', '0', '--osd-uuid', osd);
  daemon('ceph-osd', '-i', '0');
  await tool('ceph', 'osd', 'pool', 'create', 'rbd', '8');

  /** The local addresses on which its daemons listen. */
  async function listeners() {
    const lines = (await succeed('ss', ['--listening', '--tcp', '--udp', '--numeric', '--processes'])).split('\n');
    return lines.filter((line) => pids.some((pid) => line.includes(`pid=${pid},`))).map((line) => line.split(/\s+/)[4]);
  }
  return { config, tool, listeners };
}
