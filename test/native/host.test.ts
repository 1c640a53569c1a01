import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { checkActive, deviceId, findDevice } from '../../src/backing/identity.js';
import { kernelUseOf } from '../../src/linux/holders.js';
import { isSolidState } from '../../src/linux/medium.js';
import { deviceNumberText, SysfsDevice } from '../../src/linux/sysfs.js';
import { availableMemory, notifyServiceManager } from '../../src/linux/process.js';
import { scratchFolder } from '../support/run.js';
import { describeWith } from '../support/tools.js';

const GIB = 2 ** 30;

function fakeRoot(files, root = scratchFolder()) {
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), `${text}\n`);
  }
  return root;
}

/** Devices by their folder (`sda`, `sda/sda1`), each with its attributes at most one `holder`, and its `members`. */
function fakeHost(devices, files = {}) {
  const root = fakeRoot(files);
  const link = (folder, device) => {
    mkdirSync(folder, { recursive: true });
    symlinkSync(join(root, 'sys/devices', device), join(folder, basename(device)));
  };
  Object.entries(devices).forEach(([name, { holder, members = [], ...attributes }], index) => {
    const folder = fakeRoot({ dev: `8:${index}`, ...attributes }, join(root, 'sys/devices', name));
    link(join(root, 'sys/class/block'), name);
    if (holder) link(join(folder, 'holders'), holder);
    for (const member of members) link(join(folder, 'slaves'), member);
  });
  return { root, device: (name) => SysfsDevice.all(root).find((device) => device.name === name) };
}

describe('device identity', () => {
  const devices = {
    md0: { 'md/uuid': '1b2c-77', 'md/array_state': 'clean' },
    'md0/md0p1': { partition: 1, start: 2048, uevent: 'PARTUUID=00000000-01' },
    'dm-0': { 'dm/uuid': 'LVM-abc' },
    'dm-1': { 'dm/uuid': '' },
    sda: { 'device/wwid': 't10.ATA     Disk   7', 'device/serial': 'S1' },
    'sda/sda1': { partition: 1, uevent: 'DEVNAME=sda1\nPARTUUID=AB-01' },
    nvme0n1: { wwid: 'eui.0000000000000000', 'device/serial': 'PHM2 ' },
    vda: { serial: 'disk-a' },
    vdb: { serial: '' },
  };

  it.each([
    ['md0', 'md-uuid:1b2c-77'],
    ['md0p1', 'partition:2048:md-uuid:1b2c-77'],
    ['dm-0', 'dm-uuid:LVM-abc'],
    ['sda', 'wwid:t10.ATA Disk 7'],
    ['sda1', 'partuuid:ab-01'],
    ['nvme0n1', 'serial:PHM2'],
    ['vda', 'serial:disk-a'],
  ])('knows %s as %s, and finds it by that', async (name, id) => {
    const { root, device } = fakeHost(devices);
    expect(await deviceId(device(name))).toBe(id);
    expect((await findDevice(id, device('vdb').path, root)).name).toBe(name);
  });

  it('makes none up', async () => {
    const { root, device } = fakeHost(devices);
    expect([await deviceId(device('vdb')), await deviceId(device('dm-1'))]).toEqual([undefined, undefined]);
    expect(await findDevice('constructor:x', '', root)).toBeUndefined();
  });

  it('still finds a drive by its serial once the kernel also shows a WWID', async () => {
    expect((await findDevice('serial:S1', '', fakeHost(devices).root)).name).toBe('sda');
  });

  it('does not choose between twins', async () => {
    const { root, device } = fakeHost({ sda: { wwid: 'naa.5' }, sdb: { wwid: 'naa.5' } });
    await expect(findDevice('wwid:naa.5', device('sda').path, root)).rejects.toThrow(/sda and .*sdb have the same/);
  });

  it('refuses an inactive array, also through a partition', () => {
    const { device } = fakeHost({ ...devices, md0: { 'md/array_state': 'inactive' } });
    expect(() => checkActive(device('md0p1'))).toThrow(/md0 is inactive.*mdadm/);
    expect(() => checkActive(fakeHost(devices).device('md0'))).not.toThrow();
  });

  it('reads large device numbers', () => {
    expect(deviceNumberText((259n << 8n) | 0x34n | (0x12n << 20n))).toBe(`259:${0x1234}`);
  });

  it('says what holds a device', () => {
    const held = {
      sda: {},
      'sda/sda1': { partition: 1 },
      'sda/sda2': { partition: 2 },
      sdb: { holder: 'md0' },
      md0: { holder: 'dm-0' },
      'dm-0': { 'dm/name': 'vg-home' },
    };
    const { root, device } = fakeHost(held, { 'proc/self/mountinfo': '30 1 8:1 / /mnt/my\\040disk rw - ext4 x rw' });
    expect(kernelUseOf(device('sda'), root)).toContain('sda1 is mounted on /mnt/my disk');
    expect(kernelUseOf(device('sda2'), root)).toBeUndefined();
    expect(kernelUseOf(device('sdb'), root)).toMatch(/sdb is held by .*md0/);
    expect(kernelUseOf(device('md0'), root)).toContain('held by /dev/mapper/vg-home');
    fakeRoot({ 'proc/swaps': `Filename Type\n${device('sda2').path} partition` }, root);
    expect(kernelUseOf(device('sda2'), root)).toContain('swap');
  });
});

describe('a solid-state device', () => {
  const [still, turning] = [{ 'queue/rotational': 0 }, { 'queue/rotational': 1 }];

  it('has no disk under it, through any stack', () => {
    const { device } = fakeHost({
      nvme0n1: still,
      'nvme0n1/nvme0n1p1': { partition: 1 },
      nvme1n1: still,
      sda: turning,
      nbd0: still,
      md0: { ...turning, members: ['nvme0n1/nvme0n1p1', 'nvme1n1'] },
      md1: { ...still, members: ['nvme1n1', 'sda'] },
      'dm-0': { members: ['md0'] },
      'dm-1': { ...still, members: ['md0', 'md1'] },
    });
    const names = ['nvme0n1p1', 'sda', 'nbd0', 'md0', 'md1', 'dm-0', 'dm-1'];
    expect(names.filter((name) => isSolidState(device(name)))).toEqual(['nvme0n1p1', 'md0', 'dm-0']);
  });
});

describe('available memory', () => {
  const host = { 'proc/meminfo': `MemFree: 1 kB\nMemAvailable:   ${16 * 2 ** 20} kB` };

  it("is the host's where no cgroup limits it", () => {
    const root = fakeRoot({ ...host, 'proc/self/cgroup': '0::/a', 'sys/fs/cgroup/a/memory.max': 'max' });
    expect(availableMemory(root)).toEqual({ bytes: 16 * GIB, limitedBy: 'host' });
  });

  it('counts a limit on a parent, and the page cache as free', () => {
    const root = fakeRoot({
      ...host,
      'proc/self/cgroup': '0::/a/b',
      'sys/fs/cgroup/a/b/memory.max': 8 * GIB,
      'sys/fs/cgroup/a/memory.max': 4 * GIB,
      'sys/fs/cgroup/a/memory.current': 3 * GIB,
      'sys/fs/cgroup/a/memory.stat': `anon ${GIB}\ninactive_file ${GIB}\nactive_file ${GIB}`,
    });
    expect(availableMemory(root)).toEqual({ bytes: 3 * GIB, limitedBy: 'cgroup' });
  });

  it('reads version 1 in a container', () => {
    const root = fakeRoot({
      ...host,
      'proc/self/cgroup': '4:memory:/docker/abc\n0::/',
      'sys/fs/cgroup/memory/memory.limit_in_bytes': 2 * GIB,
      'sys/fs/cgroup/memory/memory.usage_in_bytes': GIB / 2,
    });
    expect(availableMemory(root).bytes).toBe(1.5 * GIB);
  });
});

describe('the guard against memory pressure', () => {
  it('takes each step or warns of it', async () => {
    const script = `const { allocateAligned } = await import('./aligned.js');
      const arena = allocateAligned(64 << 20);
      console.log(JSON.stringify((await import('./process.js')).guardAgainstMemoryPressure()));
      process.stdin.on('end', () => arena.length).resume();`;
    const cwd = join(import.meta.dirname, '../../dist/src/linux');
    const child = spawn(process.execPath, ['--input-type=module', '-e', script], { cwd });
    onTestFinished(() => child.kill());
    const warnings = JSON.parse((await once(child.stdout, 'data'))[0]).join();
    const read = (name) => readFileSync(`/proc/${child.pid}/${name}`, 'utf8');
    const noIoFlag = 0x80000;
    expect(warnings.includes('PR_SET_IO_FLUSHER')).toBe((read('stat').split(' ')[8] & noIoFlag) === 0);
    expect(warnings.includes('could not lock')).toBe(/VmLck:\s+0 kB/.test(read('status')));
    expect(warnings.includes('OOM')).toBe(Number(read('oom_score_adj')) > -900);
  });
});

describeWith(['python3'], 'the service manager', () => {
  it.each(['path', 'abstract'])('is notified at its %s address', async (kind) => {
    const path = join(scratchFolder(), 'notify');
    const address = kind === 'path' ? path : `@${path}`;
    const script = `import socket, sys
listener = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
listener.bind(sys.argv[1].replace('@', chr(0)))
print('bound', flush=True)
sys.exit(0 if listener.recv(99) == b'READY=1' else 1)`;
    expect(notifyServiceManager('READY=1', address)).toBe(false);
    const child = spawn('python3', ['-c', script, address]);
    onTestFinished(() => child.kill());
    await once(child.stdout, 'data');
    expect(notifyServiceManager('READY=1', address)).toBe(true);
    expect((await once(child, 'exit'))[0]).toBe(0);
  });
});
