import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { run } from '../support/run.js';
import { makeCache, serve } from '../support/serve.js';
import { describeWith } from '../support/tools.js';
import { Peer, succeed, verifyingFio } from './peers.js';
import { MIB } from './raw-client.js';

/** A cache far smaller than its volume, so that every client meets misses and write-back. */
async function start() {
  const made = await makeCache({ size: '8M', backingSize: '32M' });
  return { ...made, ...(await serve(made.cache, ['--dram', '2M'])) };
}

describeWith(['nbdinfo', 'nbdcopy', 'qemu-img', 'qemu-io', 'fio', 'nbdkit'], 'hibachi serve with real clients', () => {
  it('nbdinfo finds every feature, and the map after qemu-io', async () => {
    const { uri } = await start();
    const listing = JSON.parse(await succeed('nbdinfo', ['--json', '--list', uri]));
    expect(listing).toMatchObject({ protocol: 'newstyle-fixed', structured: true });
    const abilities = ['cache', 'df', 'flush', 'fua', 'multi_conn', 'trim', 'zero'].map((name) => [
      `can_${name}`,
      true,
    ]);
    expect(listing.exports).toMatchObject([
      {
        'export-name': 'default',
        'export-size': 32 * MIB,
        contexts: ['base:allocation'],
        is_read_only: false,
        block_size_maximum: 32 * MIB,
        ...Object.fromEntries(abilities),
      },
    ]);

    const script = `write -P 1 4M 64k; write -f -P 2 4097k 512; write -z 4100k 8k; write -P 3 5000001 7; flush;
      discard 8M 1M; read -P 1 4M 1k; read -P 2 4097k 512; read -P 0 4100k 8k; read -P 3 5000001 7; read -P 1 4108k 52k`;
    await succeed('qemu-io', ['-f', 'raw', ...script.split(/;\s+/).flatMap((command) => ['-c', command]), uri]);
    const map = JSON.parse(await succeed('nbdinfo', ['--json', '--map', uri]));
    const typeAt = (at) => map.find(({ offset, length }) => offset <= at && at < offset + length).description;
    expect([typeAt(4 * MIB), typeAt(24 * MIB)]).toEqual(['data', 'hole,zero']);
  });

  it('nbdcopy and qemu-img copy sparse images in and out, and the backing ends up the same', async () => {
    const { uri, folder, backing, stop } = await start();
    const [first, second, copy] = ['first', 'second', 'copy'].map((name) => join(folder, name));
    for (const [path, at] of [
      [first, 0],
      [second, 9 * MIB + 512],
    ]) {
      const content = Buffer.alloc(32 * MIB);
      randomBytes(14 * MIB).copy(content, at);
      writeFileSync(path, content);
    }
    await succeed('nbdcopy', ['--flush', first, uri]);
    await succeed('qemu-img', ['compare', '-f', 'raw', '-F', 'raw', first, uri]);
    await succeed('qemu-img', ['convert', '-n', '-W', '-f', 'raw', '-O', 'raw', second, uri]);
    await succeed('nbdcopy', [uri, copy]);
    expect((await run('qemu-img', ['compare', '-f', 'raw', '-F', 'raw', first, uri])).code).toBe(1);
    expect((await stop()).code).toBe(0);
    for (const path of [copy, backing]) expect(readFileSync(path).equals(readFileSync(second)), path).toBe(true);
  });

  it('fio reads back all that it wrote on four connections', async () => {
    const { code, stdout, stderr } = await verifyingFio((await start()).uri, 8, '--loops=3');
    expect(code, stderr).toBe(0);
    const [{ error, read, write }] = JSON.parse(stdout.slice(stdout.indexOf('{'))).jobs;
    expect(error).toBe(0);
    expect(write.io_bytes).toBeGreaterThanOrEqual(32 * MIB);
    expect(read.io_bytes).toBeGreaterThanOrEqual(write.io_bytes);
  });

  it('that fio job fails against a server that keeps nothing', async () => {
    const { code, stdout, stderr } = await verifyingFio((await new Peer().nbdkit('null', '32M')).uri, 8, '--loops=3');
    expect(code).not.toBe(0);
    expect(stdout + stderr).toContain('verify: bad magic');
  });
});
