import { expect, it, onTestFinished } from 'vitest';
import { describeWith } from '../support/tools.js';
import { bootGuest, GUEST_TOOLS } from './harness/guest.js';
import { RIG_MODULES, startServer } from './harness/rig.js';

const MIB = 2 ** 20;
const GET = `node -e "fetch('http://127.0.0.1:9809' + process.argv[1]).then((reply) => reply.text()).then(console.log)"`;

describeWith([...GUEST_TOOLS, 'mdadm'], 'a cache on a RAID1, before a RAID50', () => {
  it('is degraded by the loss of a leg of the one, and of a disk of the other', async () => {
    const guest = await bootGuest({ disks: Array(8).fill(16 * MIB), modules: [...RIG_MODULES, 'raid0', 'raid1'] });
    onTestFinished(() => guest.close());
    await guest.sh(`
      make() { mdadm --create --run --assume-clean --metadata=1.2 "$@"; }
      make /dev/md1 --level=1 --raid-devices=2 /dev/vd{a,b}
      make /dev/md2 --level=5 --raid-devices=3 /dev/vd{c,d,e}
      make /dev/md3 --level=5 --raid-devices=3 /dev/vd{f,g,h}
      make /dev/md0 --level=0 --raid-devices=2 /dev/md{2,3}
      hibachi format /dev/md1 --backing /dev/md0`);
    const server = await startServer(
      guest,
      '/dev/md1',
      '--dram 2M --nbd-memory 32M --nbd-max-connections 2 --metrics 127.0.0.1:9809',
    );
    expect(JSON.parse(await guest.sh(`${GET} /health`))).toEqual({ status: 'ok', problems: [] });

    await guest.sh('mdadm /dev/md1 --fail /dev/vdb; mdadm /dev/md3 --fail /dev/vdg');
    expect(JSON.parse(await guest.sh(`${GET} /health`))).toEqual({
      status: 'degraded',
      problems: [
        expect.stringMatching(/md1 of the cache is degraded/),
        expect.stringMatching(/of volume default is degraded/),
      ],
    });
    const metrics = await guest.sh(`${GET} /metrics`);
    expect(metrics).toContain('hibachi_cache_array_state{state="degraded"} 1');
    expect(metrics).toContain('hibachi_array_state{volume="default",state="degraded"} 1');
    expect((await server.stop()).stderr).toMatch(/health is degraded/);
  });
});
