import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { buildProgram } from '../../cli/program.js';
import { COMPLETIONS } from '../../cli/reference/completion.js';
import { manualPage } from '../../cli/reference/manual.js';
import { outline } from '../../cli/reference/outline.js';
import { PACKAGE_ROOT } from '../../src/base/version.js';
import { stall } from '../nbd/raw-client.js';
import { LOOP_NEEDS, loopDevice, sparseFile, system } from '../support/loop-device.js';
import { run, scratchFolder } from '../support/run.js';
import { serve, succeed } from '../support/serve.js';
import { describeWith } from '../support/tools.js';
import { connect, MIB, newCache, readFrom, remoteArray, until, untilStatus } from './fixtures.js';

const commands = outline(await buildProgram());

describe('the help', () => {
  it('ends with an example for every command', () => {
    expect(commands.length).toBeGreaterThan(15);
    expect(commands.filter(({ examples }) => examples.length === 0).map(({ words }) => words)).toEqual([]);
  });
});

describeWith(['groff'], 'the manual page', () => {
  it('has every flag, and typesets without a warning', async () => {
    const input = await succeed(['manual']);
    expect(input.trim()).toBe(manualPage(commands));
    const { stdout, stderr } = await run('groff', ['-man', '-ww', '-Tutf8', '-P-cbou', '-rLL=200n'], { input });
    expect(stderr).toBe('');
    expect(
      commands.flatMap(({ flags }) => flags.map(({ term }) => term)).filter((term) => !stdout.includes(term)),
    ).toEqual([]);
  });
});

describeWith(['bash', 'fish', 'zsh'], 'completion', () => {
  const CASES = [
    ['hibachi fl', 'flush'],
    ['hibachi raid cr', 'create'],
    ['hibachi serve cache.img --keep', '--keep-dirty'],
    ['hibachi serve cache.img --mode pa', 'pass-through'],
    ['hibachi completion z', 'zsh'],
  ];
  const inBash = (line) =>
    `COMP_WORDS=(${line}); COMP_CWORD=${line.split(' ').length - 1}; _hibachi; echo "\${COMPREPLY[*]}"`;

  it.each([
    ['bash', inBash],
    ['fish', (line) => `complete -C '${line}' | cut -f1 | head -1`],
    ['zsh', (line) => `() { emulate -L sh; ${inBash(line)}; }`],
  ])('works in %s', async (shell, ask) => {
    const folder = scratchFolder();
    writeFileSync(
      join(folder, 'script'),
      [COMPLETIONS[shell](commands), ...CASES.map(([line]) => ask(line))].join('\n'),
    );
    const { stdout } = await run(shell, ['script'], { cwd: folder, env: { PATH: process.env.PATH, HOME: folder } });
    expect(stdout.trim().split('\n')).toEqual(CASES.map(([, word]) => word));
  });
});

describeWith(['systemd-analyze', 'python3'], 'systemd', () => {
  const unitOf = (name) => join(PACKAGE_ROOT, 'packaging/systemd', name);

  it.each(['hibachi.service', 'hibachi-connect@.service'])('has nothing to say of %s', async (name) => {
    const verdict = await run('systemd-analyze', ['verify', '--man=no', unitOf(name)]);
    expect(verdict).toEqual({ code: 0, stdout: '', stderr: '' });
  });

  it("scores the server's exposure under 4", async () => {
    const { stdout } = await run('systemd-analyze', ['security', '--offline=yes', unitOf('hibachi.service')]);
    expect(Number(/Overall exposure level.*: ([\d.]+)/.exec(stdout)[1])).toBeLessThan(4);
  });

  it('hears of recovery, readiness and the stop, and its watchdog is fed while an array hangs', async () => {
    const array = await remoteArray();
    const { cache, folder } = await newCache({ backing: array.uri });
    const NOTIFY_SOCKET = join(folder, 'notify');
    const listen = 's = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM); s.bind(sys.argv[1]); print("bound")';
    const manager = spawn('python3', [
      '-u',
      '-c',
      `import socket, sys\n${listen}\nwhile True: print(s.recv(4096).decode())`,
      NOTIFY_SOCKET,
    ]);
    onTestFinished(() => void manager.kill());
    let heard = '';
    await once(
      manager.stdout.on('data', (text) => (heard += text)),
      'data',
    );
    const env = { ...process.env, NOTIFY_SOCKET, WATCHDOG_USEC: '200000' };
    const server = await serve(cache, [], { env });
    const gate = stall(array.device);
    const reading = readFrom(await connect(server.uri), 9 * MIB);
    await untilStatus(cache, ({ health }) => health.status === 'failing');
    const feeds = () => heard.split('WATCHDOG=1').length;
    const before = feeds();
    await until(() => feeds() > before + 2);
    gate.release();
    await reading;
    await server.stop();
    await until(() => heard.includes('STOPPING=1'));
    expect(heard.replaceAll('WATCHDOG=1\n', '')).toMatch(
      /STATUS=recovering.*\nEXTEND_TIMEOUT_USEC=\d+\n[^]*READY=1\nSTATUS=Serving.*\nSTOPPING=1/,
    );
  });
});

describeWith([...LOOP_NEEDS, 'udevadm', 'unshare'], 'the udev rule', () => {
  /** udev's verdict on a device, in a mount namespace where nothing that it writes is seen outside. */
  async function verdictOn(device, uuid) {
    const rules = readFileSync(join(PACKAGE_ROOT, 'packaging/udev/63-zz-hibachi.rules'), 'utf8');
    // A loop device stands in for the array, so a rule in the place of md's gives it a UUID.
    const script = `number=$(stat -c '0x%t 0x%T' "$1") && mount -t tmpfs none /run && mount -t tmpfs none /dev &&
      mknod /dev/null c 1 3 && mknod "$1" b $number && mkdir -p /run/udev/rules.d && cd /run/udev/rules.d &&
      cat > 63-zz-hibachi.rules && echo "ENV{MD_UUID}=\\"$2\\"" > 63-stand-in.rules && udevadm test "/sys/block/\${1##*/}"`;
    const { code, stdout, stderr } = await run('unshare', ['--mount', 'sh', '-c', script, 'sh', device, uuid], {
      input: rules,
    });
    expect(stderr).not.toMatch(/63-zz-hibachi.rules.*(invalid|unknown)/i);
    expect(code, stderr).toBe(0);
    return stdout;
  }

  it('hides the file system on the array that it names, and on no other', async () => {
    const file = sparseFile(8 * MIB);
    system('mkfs.ext4', '-q', file);
    const device = loopDevice(file).path;
    const other = await verdictOn(device, '11111111:00000000:00000000:00000000');
    expect([/ID_FS_TYPE=ext4/.test(other), /by-uuid/.test(other)]).toEqual([true, true]);
    const named = await verdictOn(device, '00000000:00000000:00000000:00000000');
    expect(named).toMatch(/ID_FS_TYPE=hibachi_backing/);
    expect(named).toMatch(/DEVLINKS=.*\/dev\/hibachi\/array/);
    expect(named).not.toMatch(/by-uuid/);
  });
});
