import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it, vi } from 'vitest';
import { Random } from '../../src/base/random.js';
import { Peer } from '../nbd/peers.js';
import { hibachi } from '../support/run.js';
import { makeCache, serve, statusOf, succeed } from '../support/serve.js';
import { sparseFile } from '../support/loop-device.js';
import { describeWith } from '../support/tools.js';
import { startCeph } from './ceph-cluster.js';

const IMAGE_BYTES = 64 * 2 ** 20;
const REQUESTS = 4000;

/** Ten seconds of reads and writes over eight times the cache's size, in the MSR format. */
function makeTrace(path) {
  const random = new Random(1);
  const lines = Array.from({ length: REQUESTS }, (_, index) => {
    const length = 512 * (1 + random.below(64));
    const offset = 512 * random.below((IMAGE_BYTES - length) / 512);
    return `${128166372000000000n + BigInt(index * 25_000)},host,0,${random.chance(0.7) ? 'Write' : 'Read'},${offset},${length},1\n`;
  });
  writeFileSync(path, lines.join(''));
  return path;
}

describeWith(
  ['ceph', 'ceph-mon', 'ceph-osd', 'monmaptool', 'rbd', 'qemu-nbd', 'ss'],
  'an RBD image as the backing',
  () => {
    it('holds every write after a verified replay, a crash of its gateway and a drain', async () => {
      const ceph = await startCeph();
      // With an exclusive lock, the new gateway would wait for the dead one's to time out.
      await ceph.tool('rbd', 'create', 'rbd/disk', '--size', `${IMAGE_BYTES}B`, '--image-feature', 'layering');
      const listeners = await ceph.listeners();
      expect(listeners.length).toBeGreaterThanOrEqual(2);
      expect(listeners.filter((address) => !address.startsWith('127.0.0.1:'))).toEqual([]);

      const gateway = new Peer();
      const startGateway = () => gateway.qemuNbd('--cache=writeback', `rbd:rbd/disk:conf=${ceph.config}`);
      await startGateway();
      const { cache, folder } = await makeCache({ size: '8M', backing: gateway.uri });
      const server = await serve(cache, ['--dram', '4M']);
      const trace = makeTrace(join(folder, 'trace.csv'));
      const flags = ['--verify', '--destroy-data', '--depth', '8', '--seed', '1'];
      const replay = hibachi(['replay', trace, '--target', server.uri, '--timing', 'trace', ...flags]);

      const progress = async () => (await statusOf(cache)).volumes[0];
      await vi.waitUntil(async () => (await progress()).arrayBytesWritten > 8 * 2 ** 20, {
        timeout: 300_000,
        interval: 200,
      });
      await gateway.stop('SIGKILL');
      const atCrash = await progress();
      await startGateway();
      expect(await replay).toMatchObject({ code: 0 });
      expect((await progress()).pageWrites).toBeGreaterThan(atCrash.pageWrites);
      expect(await server.stop()).toMatchObject({ code: 0 });

      const [expected, actual] = [sparseFile(IMAGE_BYTES), join(folder, 'actual')];
      await succeed(['replay', trace, '--target', expected, ...flags]);
      await ceph.tool('rbd', 'export', 'rbd/disk', actual);
      expect(readFileSync(actual).equals(readFileSync(expected))).toBe(true);
    });
  },
);
