import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { PAPER_GEOMETRY, stripeEndAfter } from '../../src/block/geometry.js';
import { Random } from '../../src/base/random.js';
import { describeWith } from '../support/tools.js';
import { bootGuest, GUEST_TOOLS } from './harness/guest.js';

const MIB = 2 ** 20;

describeWith([...GUEST_TOOLS, 'mdadm', 'fio', 'lvm', 'sfdisk', 'mkfs.ext4'], 'real md arrays', () => {
  let guest;
  const json = async (script) => JSON.parse(await guest.sh(script));

  beforeAll(async () => {
    guest = await bootGuest({
      disks: [...Array(6).fill(64 * MIB), 512 * MIB, 1024 * MIB],
      modules: ['raid0', 'raid10', 'raid456', 'dm_mod', 'ext4'],
    });
  });
  afterAll(() => guest?.close());

  it('raid create takes no disk that is in use, and one with data only when told to', async () => {
    const create = 'hibachi raid create /dev/md0 /dev/vd[a-f]';
    await guest.sh('mkfs.ext4 -q /dev/vdc; mount /dev/vdc /mnt; echo kept >/mnt/file');
    const mounted = await guest.run(`${create} --destroy-data`);
    expect([mounted.code, mounted.stderr]).toEqual([1, expect.stringContaining('/dev/vdc is mounted on /mnt')]);

    await guest.sh('umount /mnt; echo secret | dd of=/dev/vde bs=1K seek=65000 conv=fsync');
    const { code, stderr } = await guest.run(create);
    expect(code).toBe(1);
    expect(stderr).toMatch(/vdc has the signature of ext4; .*vde has data .* last MiB: .*--destroy-data/);

    expect(await guest.sh(`${create} --destroy-data --dry-run`)).toMatch(
      /^mdadm --create \/dev\/md0 .*=ppl \/dev\/vda/,
    );
    expect(await guest.sh('test ! -e /dev/md0; mount /dev/vdc /mnt; cat /mnt/file; umount /mnt')).toBe('kept');

    const { arrays } = await json(`${create} --destroy-data --json`);
    expect(arrays).toMatchObject([{ geometry: PAPER_GEOMETRY, consistencyPolicy: 'ppl', writeHole: false }]);
    expect(await guest.sh('mdadm --wait /dev/md0 || true; mdadm --detail --export /dev/md0')).toContain(
      `MD_UUID=${arrays[0].uuid}`,
    );
  });

  it('evaluate refuses a mounted array', async () => {
    writeFileSync(join(guest.share, 'trace.csv'), mixedWrites());
    await guest.sh('mkfs.ext4 -qF -E nodiscard /dev/md0; mount /dev/md0 /mnt');
    const { code, stderr } = await guest.run('hibachi evaluate /share/trace.csv --target /dev/md0 --destroy-data');
    expect([code, stderr]).toEqual([1, expect.stringContaining('/dev/md0 is mounted on /mnt')]);
    await guest.sh('umount /mnt');
  });

  it("evaluate counts the members' sectors, and the array model is within 15% of them", async () => {
    const { target, runs } = await json(`
      echo resync >/sys/block/md0/md/consistency_policy
      hibachi evaluate /share/trace.csv --target /dev/md0 --destroy-data --json \
        --policy hibachi --cache 1M --issue serial --repeat 1 --threads 1`);
    expect(target).toMatchObject({ kind: 'md', geometry: PAPER_GEOMETRY });
    const [uncached, cached] = runs;
    for (const field of ['memberReadSectors', 'memberWriteSectors']) {
      expect(Math.abs(cached.modelled[field] / cached[field] - 1), field).toBeLessThan(0.15);
    }
    expect(cached.memberWrites).toBeLessThan(uncached.memberWrites);
  });

  it('raid status finds the stripes of each level, through a partition and a logical volume', async () => {
    await guest.sh(`
      (echo label: gpt; for part in $(seq 18); do echo ,24M; done) | sfdisk -q /dev/vdg
      make() { mdadm --create /dev/md$1 --run --assume-clean --level=$2 --chunk=$3 --raid-devices=$(($# - 3)) "\${@:4}"; }
      make 1 0 64 /dev/vdg{1..2}
      make 2 6 128 /dev/vdg{3..7}
      make 3 10 256 /dev/vdg{8..11}
      echo start=3072 | sfdisk -q --wipe always /dev/md0
      vgcreate -q vg /dev/md0p1
      lvcreate -qy -Zn -n first -L 12M vg
      lvcreate -qy -Zn -n second -L 16M vg
      dmsetup mknodes`);
    const { arrays } = await json('hibachi raid status --json /dev/md{1,2,3} /dev/md0p1 /dev/mapper/vg-second');
    const shapes = arrays.map(({ geometry }) => [geometry.level, geometry.dataDisks, geometry.chunkBytes / 1024]);
    expect(shapes.slice(0, 3)).toEqual([
      [0, 2, 64],
      [6, 3, 128],
      [10, 2, 256],
    ]);
    expect(arrays[3].geometry).toEqual({ ...PAPER_GEOMETRY, offsetBytes: 3072 * 512 });

    // What is written at one of the volume's stripe boundaries must turn up at one of the array's.
    const { geometry } = arrays[4];
    const boundary = stripeEndAfter(geometry, 0);
    const found = await guest.sh(`
      printf boundary | dd of=/dev/mapper/vg-second oflag=seek_bytes seek=${boundary} conv=fsync
      dd if=/dev/md0 iflag=direct bs=2560K count=1 skip=${(geometry.offsetBytes + boundary) / (2560 * 1024)} of=/run/stripe
      head -c 8 /run/stripe`);
    expect(found).toBe('boundary');
  });

  it('raid status shows a failed member, an inactive array and a reshape', async () => {
    await guest.sh(`
      mdadm /dev/md2 --fail /dev/vdg4
      mdadm --stop /dev/md3
      mdadm --assemble /dev/md3 /dev/vdg8 || true
      mdadm --incremental /dev/vdg8 || true
      mdadm --create /dev/md4 --run --assume-clean --level=5 --chunk=64 --raid-devices=3 --spare-devices=1 /dev/vdg{12..15}
      echo 1024 >/sys/block/md4/md/sync_max
      echo 4 >/sys/block/md4/md/raid_disks
      echo reshape >/sys/block/md4/md/sync_action
      until grep -q ^1024 /sys/block/md4/md/sync_completed; do sleep 0.2; done`);
    const { arrays } = await json('hibachi raid status --json');
    const named = (device) => arrays.find((array) => array.device === device);
    expect(named('/dev/md2')).toMatchObject({ state: 'degraded', missingDisks: 1 });
    expect(named('/dev/md2').members.at(-1)).toMatchObject({ device: '/dev/vdg4', state: 'failed' });
    expect(arrays.filter(({ state }) => state === 'inactive')).toMatchObject([{ members: [{ device: '/dev/vdg8' }] }]);
    expect(named('/dev/md4')).toMatchObject({
      sync: { action: 'reshape' },
      reshapingFrom: { raidDisks: 3 },
      geometry: { dataDisks: 3 },
    });
  });

  it('raid create gives a RAID6 a journal, and one failed disk of a RAID60 makes it degraded', async () => {
    await guest.sh('(echo label: gpt; for part in $(seq 9); do echo ,100M; done) | sfdisk -q /dev/vdh');
    const create = 'hibachi raid create --level 6 --chunk 64K --assume-clean --json';
    const refused = await guest.run(`${create} /dev/md5 /dev/vdh{1..4} --journal /dev/vdh5`);
    expect([refused.code, refused.stderr]).toEqual([1, expect.stringContaining('--shared-disk')]);
    const made = [
      await json(`${create} --shared-disk /dev/md5 /dev/vdh{1..4} --journal /dev/vdh5`),
      await json(`${create} --shared-disk /dev/md6 /dev/vdh{6..9} --open-write-hole`),
    ];
    expect(made.map(({ arrays }) => arrays[0])).toMatchObject([
      { state: 'ok', consistencyPolicy: 'journal', writeHole: false },
      { state: 'ok', consistencyPolicy: 'bitmap', writeHole: true },
    ]);
    const { arrays } = await json(`
      mdadm --create /dev/md7 --run --level=0 --raid-devices=2 /dev/md5 /dev/md6
      mdadm /dev/md6 --fail /dev/vdh7
      hibachi raid status --json /dev/md7`);
    expect(arrays).toMatchObject([{ device: '/dev/md7', state: 'degraded', faultBelow: '/dev/md6' }]);
  });
});

/** Single pages, rewrites, and runs of up to 1 MiB that arrive a piece at a time. */
function mixedWrites() {
  const random = new Random(11);
  const lines = [];
  const write = (page, pages) => lines.push(`${lines.length},host,0,Write,${page * 4096},${pages * 4096},1\n`);
  for (let round = 0; round < 10; round++) {
    for (let count = 0; count < 20; count++) write(random.below(60_000), 1);
    for (let count = 0; count < 10; count++) write(random.below(4), 1);
    const [start, pieces] = [random.below(60_000), 1 + random.below(16)];
    for (let piece = 0; piece < pieces; piece++) write(start + 16 * piece, 16);
  }
  return lines.join('');
}
