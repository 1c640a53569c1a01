// An operator's changes to a cache in use.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { describe, expect, it, onTestFinished } from 'vitest';
import { readStatus } from '../../src/server/operate.js';
import { sparseFile } from '../support/loop-device.js';
import { HIBACHI, hibachi } from '../support/run.js';
import { serve, succeed } from '../support/serve.js';
import {
  bytesOf,
  connect,
  DATA,
  DATA_AT,
  dirtyCache,
  expectData,
  expectRefusal,
  MIB,
  newCache,
  readFrom,
  remoteArray,
  STAY_DIRTY,
  until,
} from './fixtures.js';

const entriesOf = (log) => log.trim().split('\n').map(JSON.parse);

/** A dirty cache whose array takes no write until `resume()`. `reached()` waits until one has arrived there. */
async function slowToDrain() {
  const array = await remoteArray();
  const { cache } = await dirtyCache({ backing: array.uri });
  let [arrived, resume] = [false];
  const stall = new Promise((resolve) => (resume = resolve));
  array.device.intercept = ({ kind }) => (kind === 'write' ? ((arrived = true), stall) : undefined);
  return { cache, array, resume, reached: () => until(() => arrived) };
}

function begin(args) {
  const child = spawn(process.execPath, [HIBACHI, ...args]);
  onTestFinished(() => void child.kill('SIGKILL'));
  let stderr = '';
  child.stderr.on('data', (text) => (stderr += text));
  return { child, ended: once(child, 'close').then(([code]) => ({ code, stderr })) };
}

describe('detach', () => {
  it('is refused under a connected host, which it names, until --force', async () => {
    const { cache, backing } = await newCache();
    const host = await connect((await serve(cache, STAY_DIRTY)).uri);
    await host.write(DATA_AT, DATA);
    expect(await succeed(['status', cache])).toMatch(/Host +.*127\.0\.0\.1/);
    for (const flags of [[], ['--discard-dirty']])
      await expectRefusal(['detach', cache, 'default', ...flags], [/in use by .*127\.0\.0\.1.*--force/]);
    expectData(await readFrom(host));
    await succeed(['detach', cache, 'default', '--force']);
    expectData(bytesOf(backing));
  });

  it('spares a host that connects during its drain', async () => {
    const { cache, resume, reached } = await slowToDrain();
    const server = await serve(cache, STAY_DIRTY);
    const { ended } = begin(['detach', cache, 'default']);
    await reached();
    const host = await connect(server.uri);
    resume();
    expect(await ended).toEqual({ code: 1, stderr: expect.stringMatching(/in use by/) });
    expectData(await readFrom(host));
  });
});

describe('Ctrl-C', () => {
  it.each([
    [['detach', 'default'], true],
    [['detach', 'default'], false],
    [['flush'], true],
    [['flush'], false],
  ])('cancels %s, with a server: %s', async ([command, ...rest], serving) => {
    const { cache, array, resume, reached } = await slowToDrain();
    const server = serving && (await serve(cache, STAY_DIRTY));
    const { child, ended } = begin([command, cache, ...rest]);
    await reached();
    child.kill('SIGINT');
    expect(await ended).toEqual({ code: 1, stderr: expect.stringMatching(/^hibachi: .*cancelled.*\n$/) });
    if (server) await until(() => server.log().includes(`${command} was not done`));
    resume();
    await succeed(['flush', cache]);
    expect((await readStatus(cache)).volumes).toMatchObject([{ name: 'default', dirtyBytes: 0 }]);
    expectData(array.peek());
  });
});

it("logs each of an operator's changes, and each refusal", async () => {
  const { cache } = await newCache();
  const server = await serve(cache);
  const backing = sparseFile(MIB);
  await succeed(['attach', cache, backing, '--name', 'vm']);
  await succeed(['set', cache, 'mode=write-through', '--volume', 'vm']);
  await succeed(['flush', cache]);
  await succeed(['detach', cache, 'vm', '--discard-dirty']);
  await hibachi(['detach', cache, 'vm']);
  const outcomes = entriesOf((await server.stop()).stderr).filter(({ msg }) => / done$/.test(msg));
  expect(outcomes).toMatchObject([
    { msg: 'attach is done', volume: 'vm', backing },
    { msg: 'set is done', volume: 'vm', key: 'mode', value: 'write-through' },
    { msg: 'flush is done' },
    { msg: 'detach is done', volume: 'vm', discardDirty: true },
    { msg: 'detach was not done', error: expect.stringMatching(/no volume/) },
  ]);
});
