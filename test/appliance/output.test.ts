// What becomes of a command, and of a server, when its output has nowhere to go.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, constants, openSync, readFileSync, readdirSync, readlinkSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { describe, expect, it, onTestFinished } from 'vitest';
import { findServer } from '../../src/server/control/client.js';
import { createLog } from '../../src/server/server-log.js';
import { HIBACHI, run, scratchFolder } from '../support/run.js';
import { serve } from '../support/serve.js';
import { describeWith } from '../support/tools.js';
import { bytesOf, connect, DATA, DATA_AT, expectData, newCache, STAY_DIRTY, until } from './fixtures.js';

async function newServer() {
  const { folder, cache, backing } = await newCache();
  const socket = join(folder, 'nbd.sock');
  const words = [HIBACHI, 'serve', cache, '--nbd', `unix:${socket}`, ...STAY_DIRTY];
  /** Waits for the server, and has a host write to it. */
  const use = async () => {
    await until(async () => (await (await findServer(cache))?.status())?.phase === 'serving');
    await (await connect(`nbd+unix:///default?socket=${socket}`)).write(DATA_AT, DATA);
  };
  return { words, use, backing };
}

function start(program, words, stdio) {
  const child = spawn(program, words, { stdio });
  onTestFinished(() => void child.kill('SIGKILL'));
  return child;
}

/** The writing end of a pipe that is full, and whose reader stays or has gone. */
function fullPipe(readerStays) {
  const path = join(scratchFolder(), 'pipe');
  execFileSync('mkfifo', [path]);
  const reader = openSync(path, constants.O_RDWR | constants.O_NONBLOCK);
  expect(() => {
    for (;;) writeSync(reader, Buffer.alloc(4096));
  }).toThrow(/EAGAIN/);
  const writer = openSync(path, 'w');
  if (readerStays) onTestFinished(() => closeSync(reader));
  else closeSync(reader);
  return writer;
}

describeWith(['/dev/full', 'mkfifo'], 'a server whose output', () => {
  it.each([
    ['is a full disk', () => openSync('/dev/full', 'w')],
    ['is a pipe that nobody reads', () => fullPipe(true)],
    ['is a pipe whose reader has gone', () => fullPipe(false)],
  ])('%s serves, drains and exits 0', async (_, open) => {
    const { words, use, backing } = await newServer();
    const fd = open();
    const child = start(process.execPath, words, ['ignore', fd, fd]);
    const exited = once(child, 'exit');
    closeSync(fd);
    await use();
    child.kill();
    expect(await exited).toEqual([0, null]);
    expectData(bytesOf(backing));
  });
});

/** Runs a program on a terminal of its own, paused from the start or not. A line of input ends it; then its exit code is printed. */
const ON_A_TERMINAL = `
import os, pty, signal, sys, termios
pid, terminal = pty.fork()
if pid == 0:
    if sys.argv[1] == 'paused': termios.tcflow(1, termios.TCOOFF)
    os.execv(sys.argv[2], sys.argv[2:])
if not sys.stdin.readline(): os.kill(pid, signal.SIGKILL)
elif sys.argv[1] == 'paused': os.kill(pid, signal.SIGTERM)
else: os.close(terminal)
signal.signal(signal.SIGALRM, lambda *_: os.kill(pid, signal.SIGKILL))
signal.alarm(50)
print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))`;

describeWith(['python3'], 'a server whose terminal', () => {
  it.each(['paused', 'closed'])('is %s serves, drains and exits 0', async (fate) => {
    const { words, use, backing } = await newServer();
    const terminal = spawn('python3', ['-c', ON_A_TERMINAL, fate, process.execPath, ...words]);
    onTestFinished(() => void terminal.stdin.end());
    await use();
    terminal.stdin.write('\n');
    expect(await once(createInterface(terminal.stdout), 'line')).toEqual(['0']);
    expectData(bytesOf(backing));
  });
});

it('says how many lines the log has dropped', async () => {
  const lines = [];
  let full = true;
  const log = await createLog({ writeLine: (line) => !full && lines.push(JSON.parse(line)) > 0 }, 'info', 'json');
  for (const message of ['a', 'b', 'c', 'd']) {
    full = message < 'c';
    log.info({}, message);
  }
  expect(lines.map(({ msg, droppedLines }) => [msg, droppedLines])).toEqual([
    ['c', 2],
    ['d', undefined],
  ]);
});

describeWith(['/dev/full'], 'a command whose output is a full disk', () => {
  it.each([['status'], ['check', '--json'], ['flush'], ['status', '--help']])(
    'fails in one line: %s',
    async (command, ...flags) => {
      const { cache } = await newCache();
      const words = [process.execPath, HIBACHI, command, cache, ...flags];
      const { code, stderr } = await run('sh', ['-c', '"$@" >/dev/full', 'sh', ...words]);
      expect([code, stderr]).toEqual([1, expect.stringMatching(/^hibachi: cannot write the output \(ENOSPC.*\n$/)]);
    },
  );
});

describe('SIGUSR1', () => {
  /** The inodes of a process's TCP listeners. */
  function listenersOf(pid) {
    const target = (fd) => {
      try {
        return readlinkSync(`/proc/${pid}/fd/${fd}`);
      } catch {
        return 'closed meanwhile';
      }
    };
    const own = readdirSync(`/proc/${pid}/fd`).map(target);
    const rows = readFileSync('/proc/net/tcp', 'utf8')
      .split('\n')
      .map((line) => line.trim().split(/\s+/));
    return rows.filter((row) => row[3] === '0A' && own.includes(`socket:[${row[9]}]`)).map((row) => row[9]);
  }

  it('opens no debugger, and the server goes on', async () => {
    const { cache } = await newCache();
    const server = await serve(cache, [], { env: { ...process.env, NODE_OPTIONS: '--inspect-port=0' } });
    const before = listenersOf(server.pid);
    server.signal('SIGUSR1');
    await (await connect(server.uri)).write(DATA_AT, DATA, { fua: true });
    expect([before.length, listenersOf(server.pid)]).toEqual([1, before]);
    const { code, stderr } = await server.stop();
    expect([code, /debugger/i.test(stderr)]).toEqual([0, false]);
  });
});
