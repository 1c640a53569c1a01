import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, vi } from 'vitest';
import { run, scratchFolder } from '../support/run.js';

/** Runs a program that must succeed, and gives its output. */
export async function succeed(program, args, options) {
  const { code, stdout, stderr } = await run(program, args, options);
  expect(code, `${program}: ${stderr}${stdout}`).toBe(0);
  return stdout;
}

/** nbdkit or qemu-nbd on a socket of its own, which can be stopped and started again. */
export class Peer {
  folder = scratchFolder();
  path = join(this.folder, 'peer.sock');
  uri = `nbd+unix:///?socket=${this.path}`;

  constructor() {
    onTestFinished(() => this.stop());
  }

  nbdkit(...args) {
    return this.start('nbdkit', (pidFile) => ['--exit-with-parent', '-U', this.path, '-P', pidFile, ...args]);
  }

  qemuNbd(...args) {
    return this.start('qemu-nbd', (pidFile) => [
      '--persistent',
      '-k',
      this.path,
      '--pid-file',
      pidFile,
      '-f',
      'raw',
      ...args,
    ]);
  }

  async start(program, argsFor) {
    const pidFile = join(this.folder, 'pid');
    for (const path of [this.path, pidFile]) rmSync(path, { force: true });
    const child = (this.child = spawn(program, argsFor(pidFile), { stdio: ['ignore', 'ignore', 'pipe'] }));
    let stderr = '';
    child.stderr.on('data', (text) => (stderr += text));
    const ready = () => child.exitCode !== null || (existsSync(pidFile) && existsSync(this.path));
    await vi.waitUntil(ready, { timeout: 60_000, interval: 5 });
    expect(child.exitCode, stderr).toBeNull();
    return this;
  }

  async stop(signal = 'SIGKILL') {
    if (this.child?.kill(signal)) await once(this.child, 'exit');
  }
}

/** Random writes of 512 B to 1 MiB at depth 32 on 4 connections, each checked by reading it back. */
export function verifyingFio(uri, jobMebibytes, ...more) {
  const job = `--name=verify --ioengine=nbd --rw=randwrite --bsrange=512-1m --iodepth=32 --numjobs=4 --group_reporting
    --size=${jobMebibytes}m --offset_increment=${jobMebibytes}m --verify=crc32c --verify_backlog=16 --verify_fatal=1
    --verify_state_save=0 --output-format=json`;
  return run('fio', [...job.split(/\s+/), ...more, `--uri=${uri}`], { cwd: scratchFolder() });
}

/** A folder with a new authority, and a server's and a client's certificate that it signed. */
export async function certificates() {
  const cwd = scratchFolder();
  const make = (name, more) => {
    const args = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=${name}
      -keyout ${name}-key.pem -out ${name}-cert.pem -config /dev/null ${more}`;
    return succeed('openssl', args.split(/\s+/), { cwd });
  };
  const signed = '-CA ca-cert.pem -CAkey ca-key.pem -addext basicConstraints=CA:FALSE';
  await make('ca', '-addext basicConstraints=critical,CA:TRUE -addext keyUsage=keyCertSign');
  await make('server', `${signed} -addext subjectAltName=DNS:localhost,IP:127.0.0.1`);
  await make('client', signed);
  return cwd;
}
