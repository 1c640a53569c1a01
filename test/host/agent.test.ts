import { chmodSync, copyFileSync, existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { PACKAGE_ROOT } from '../../src/base/version.js';
import { connect, MIB, newCache, readFrom, remoteArray, until, untilStatus } from '../appliance/fixtures.js';
import { stall } from '../nbd/raw-client.js';
import { HIBACHI, run, scratchFolder } from '../support/run.js';
import { describeWith, findTool } from '../support/tools.js';

const [FAILED, NOT_INSTALLED, NOT_CONFIGURED, NOT_RUNNING] = [1, 5, 6, 7];
const SAFE = readFileSync(join(PACKAGE_ROOT, 'packaging/pacemaker/cache.res'), 'utf8');
/** It stands in for drbdadm and drbdsetup, and answers each command from the file of that name. */
const DRBD = '#!/bin/sh\ncd "${0%/*}/.."\n[ "$2" = all ] && exec cat common\n[ "$2" = cache ] && exec cat "$1"\n';

/** A machine with the agent, and a DRBD resource that is fit to serve but for `changes`. */
function machine(changes = {}, cache = join(scratchFolder(), 'no-cache')) {
  const folder = scratchFolder();
  const path = (name) => join(folder, name);
  mkdirSync(path('bin'));
  const files = {
    'sh-dev': cache,
    dump: SAFE,
    common: '',
    show: SAFE,
    role: 'Primary/Secondary',
    dstate: 'UpToDate/UpToDate',
    config: `dram = "4M"\nnbd = ["unix:${path('nbd.sock')}"]`,
    'bin/drbdadm': DRBD,
    'bin/drbdsetup': DRBD,
    'bin/logger': `#!/bin/sh\nexec cat >>${path('log')}`,
    ...changes,
  };
  for (const [name, text] of Object.entries(files)) writeFileSync(path(name), `${text}\n`, { mode: 0o700 });
  symlinkSync(HIBACHI, path('bin/hibachi'));
  // ocf-tester runs it as nobody, too.
  copyFileSync(join(PACKAGE_ROOT, 'packaging/pacemaker/hibachi'), path('agent'));
  chmodSync(folder, 0o755);
  const env = {
    ...process.env,
    PATH: `${path('bin')}:${process.env.PATH}`,
    HA_RSCTMP: path('state'),
    HA_LOGFILE: path('agent.log'),
    OCF_RESKEY_drbd_resource: 'cache',
    OCF_RESKEY_config: path('config'),
  };
  const agent = (action, more) => run(path('agent'), [action], { env: { ...env, ...more } });
  onTestFinished(async () => void (await agent('stop', { OCF_RESKEY_CRM_meta_timeout: '2000' })));
  const pid = () => Number(readFileSync(path('state/hibachi-cache.pid'), 'utf8'));
  return { agent, env, path, pid, uri: `nbd+unix:///default?socket=${path('nbd.sock')}` };
}

describeWith(['ocf-tester', 'xmllint', 'flock', 'setsid'], 'the resource agent', () => {
  const without = (word) => SAFE.replace(new RegExp(`^.*${word} .*$`, 'm'), '');
  it.each([
    ['protocol A', { dump: SAFE.replace('protocol C', 'protocol A') }, NOT_INSTALLED, /protocol A in its file/],
    [
      'an inherited protocol B',
      { dump: without('protocol'), common: 'common {\n  net {\n    protocol B;\n  }\n}' },
      NOT_INSTALLED,
      /protocol B in its file/,
    ],
    ['protocol B in the kernel', { show: SAFE.replace('protocol C', 'protocol B') }, NOT_INSTALLED, /B in the kernel/],
    ['no fencing', { dump: without('fencing') }, NOT_INSTALLED, /set fencing/],
    ['weak fencing', { show: SAFE.replace('and-stonith', 'only') }, NOT_INSTALLED, /set fencing/],
    ['no handler', { dump: without('\tfence-peer') }, NOT_INSTALLED, /no fence-peer handler/],
    ['two primaries', { dump: `${SAFE}allow-two-primaries yes;` }, NOT_INSTALLED, /two servers/],
    ['two volumes', { 'sh-dev': '/dev/drbd0\n/dev/drbd1' }, NOT_INSTALLED, /exactly one volume/],
    ['a secondary', { role: 'Secondary/Primary' }, FAILED, /is Secondary/],
    ['an outdated disk', { dstate: 'Outdated/UpToDate' }, FAILED, /is Outdated/],
    ['a disk in resync', { dstate: 'Inconsistent/UpToDate' }, FAILED, /is Inconsistent/],
  ])('refuses %s', async (_, changes, code, reason) => {
    const { agent, path } = machine(changes);
    expect(await agent('start')).toMatchObject({ code, stderr: expect.stringMatching(reason) });
    expect(existsSync(path('log'))).toBe(false);
  });

  it('fails without a resource, and when the server does not start', async () => {
    const { agent } = machine();
    expect((await agent('start', { OCF_RESKEY_drbd_resource: '' })).code).toBe(NOT_CONFIGURED);
    expect(await agent('start')).toMatchObject({ code: FAILED, stderr: expect.stringContaining('did not start') });
    expect((await agent('monitor')).code).toBe(NOT_RUNNING);
  });

  it('passes ocf-tester', async () => {
    const { env, path } = machine({}, (await newCache()).cache);
    const { code, stdout } = await run(findTool('ocf-tester'), ['-n', 'server', path('agent')], { env });
    expect([code, stdout]).toEqual([0, expect.stringContaining('passed all tests')]);
  });

  it('finds a server well while its array hangs, and stops one that is itself stuck', async () => {
    const array = await remoteArray();
    const { cache } = await newCache({ backing: array.uri });
    const { agent, pid, uri } = machine({}, cache);
    expect((await agent('start')).code).toBe(0);
    expect(readFileSync(`/proc/${pid()}/cmdline`, 'utf8')).toContain('--keep-dirty\0--hold\0--durable-writes\0on');
    stall(array.device);
    readFrom(await connect(uri), 9 * MIB).catch(() => undefined);
    await untilStatus(cache, ({ health }) => health.status === 'failing');
    expect((await agent('monitor')).code).toBe(0);

    process.kill(pid(), 'SIGSTOP');
    expect((await agent('stop', { OCF_RESKEY_CRM_meta_timeout: '2000' })).code).toBe(0);
    expect((await agent('monitor')).code).toBe(NOT_RUNNING);
  });

  it('notices that the server has died', async () => {
    const { agent, pid } = machine({}, (await newCache()).cache);
    expect((await agent('start')).code).toBe(0);
    process.kill(pid(), 'SIGKILL');
    await until(async () => (await agent('monitor')).code === NOT_RUNNING);
  });
});
