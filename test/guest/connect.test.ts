import { afterAll, beforeAll, expect, it } from 'vitest';
import { describeWith } from '../support/tools.js';
import { bootGuest, GUEST_TOOLS, PROJECT, quoted } from './harness/guest.js';
import { NBD_SOCKET, startServer, until } from './harness/rig.js';

const MIB = 2 ** 20;
const URI = "'nbd+unix:///default?socket=/run/proxy.sock'";
const FLAGS = '--dram 4M --nbd-memory 64M --nbd-handshake-timeout 2m';
const PAGE = 'bs=4k count=1 status=none';

describeWith([...GUEST_TOOLS, 'losetup', 'mkfs.ext4'], 'a device made by connect', () => {
  let guest, server, proxy;
  const failure = async (script) => {
    const { code, stderr } = await guest.run(script);
    expect(code, stderr).toBe(1);
    return stderr;
  };

  beforeAll(async () => {
    guest = await bootGuest({ disks: [16 * MIB, 16 * MIB], modules: ['loop', 'ext4'] });
    proxy = await guest.sh(`
      mkdir -p /mnt/volume
      node ${quoted(PROJECT)}/test/guest/harness/faulty-proxy.js /run/proxy.sock ${NBD_SOCKET} >&2 &
      for n in 0 1; do truncate -s 64M /run/array$n; losetup --sector-size 4096 /dev/loop$n /run/array$n; done
      hibachi format /dev/vda --backing /dev/loop0 >&2
      hibachi format /dev/vdb --backing /dev/loop1 >&2
      ${until('[ -S /run/proxy.sock ]')}
      echo $!`);
    server = await startServer(guest, '/dev/vda', FLAGS);
  });
  afterAll(() => guest?.close());

  it("has the volume's sectors and one keeper, and needs no modprobe", async () => {
    expect(await guest.sh(`hibachi connect ${URI}`)).toBe('/dev/nbd0');
    expect(await guest.sh('blockdev --getss --getsize64 /dev/nbd0')).toBe(`4096\n${64 * MIB}`);
    expect(await failure(`hibachi connect ${URI}`)).toMatch(/is \/dev\/nbd0 already, and process \d+ keeps it/);
  });

  it('sends a write again, and its first copy never lands over a newer one', async () => {
    const write = (text) => `echo ${text} | dd of=/dev/nbd0 conv=sync oflag=direct ${PAGE}`;
    const read = `dd if=/dev/nbd0 iflag=direct ${PAGE} | head -c 3`;
    expect(await guest.sh(`touch /run/hold-write; ${write('old')}; ${read}`)).toBe('old');
    await guest.sh(`${write('new')}; kill -HUP ${proxy}; ${until('[ -e /run/delivered ]')}`);
    expect(await guest.sh(read)).toBe('new');
    expect(await guest.sh('cat /sys/block/nbd0/queue/io_timeout')).toBe('2000');
  });

  it('reads again what was cut off in the middle', async () => {
    await guest.sh(`
      head -c 64k /dev/urandom >/run/data; dd if=/run/data of=/dev/nbd0 bs=64k oflag=direct
      touch /run/cut-reply
      dd if=/dev/nbd0 bs=64k count=1 iflag=direct | cmp - /run/data
      [ ! -e /run/cut-reply ]`);
  });

  it('is not disconnected while it is open or mounted', async () => {
    expect(await failure('exec 5</dev/nbd0; hibachi disconnect /dev/nbd0 5<&-')).toMatch(/by process \d+ \(bash\)/);
    await guest.sh('mkfs.ext4 -q -b 4096 /dev/nbd0; mount /dev/nbd0 /mnt/volume');
    expect(await failure('hibachi disconnect /dev/nbd0')).toMatch(/in use: unmount/);
  });

  it('waits while another volume answers, and grows with its own', async () => {
    await server.stop('KILL');
    const write = guest.sh('echo waited >/mnt/volume/file; sync /mnt/volume/file; touch /run/written');
    server = await startServer(guest, '/dev/vdb', FLAGS);
    await guest.sh(`
      ${until(`[[ $(dmesg) == *'hibachi: the export is refused: it is another volume'* ]]`)}
      [ ! -e /run/written ]
      truncate -s 96M /run/array0; losetup --set-capacity /dev/loop0`);
    await server.stop('KILL');
    server = await startServer(guest, '/dev/vda', FLAGS);
    await write;
    await guest.sh(until(`[ $(blockdev --getsize64 /dev/nbd0) = ${96 * MIB} ]`));
  });

  it('loses nothing at a disconnect, and fails what waits only at a forced one', async () => {
    await guest.sh('umount /mnt/volume; hibachi disconnect /dev/nbd0');
    expect(await guest.sh('blockdev --getsize64 /dev/nbd0')).toBe('0');
    expect(await guest.sh(`hibachi connect ${URI} /dev/nbd40`)).toBe('/dev/nbd40');
    expect(await guest.sh('mount /dev/nbd40 /mnt/volume; cat /mnt/volume/file')).toBe('waited');
    expect(await guest.sh('dmesg')).not.toMatch(/I\/O error/);

    await server.stop('KILL');
    const stranded = guest.run(`dd if=/dev/nbd40 of=/dev/null iflag=direct ${PAGE}`);
    await guest.sh('hibachi disconnect --force /dev/nbd40');
    expect((await stranded).stderr).toMatch(/Input\/output error/);
    await guest.sh('umount /mnt/volume');
    expect((await guest.run('grep -ls "foregroun[d]" /proc/[0-9]*/cmdline')).stdout).toBe('');
  });
});
