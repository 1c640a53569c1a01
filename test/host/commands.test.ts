import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { expectRefusal } from '../appliance/fixtures.js';
import { hibachi, scratchFolder } from '../support/run.js';
import { describeWith } from '../support/tools.js';

const absentServer = () => `nbd+unix:///default?socket=${scratchFolder()}/nbd.sock`;

it('connect and disconnect refuse what is no URI, no NBD device or not connected', async () => {
  await expectRefusal(['connect', 'localhost'], [/nbd:\/\//], { code: 2 });
  await expectRefusal(['connect', absentServer(), '/dev/null'], [/"\/dev\/null" is not an NBD device/], { code: 2 });
  await expectRefusal(['disconnect', '/dev/nbd32000'], [/nbd32000 is not connected/]);
});

it.each([[[]], [['--foreground']]])('connect %j tells another user that it takes root', async (flags) => {
  const env = { ...process.env, NODE_OPTIONS: '--import data:text/javascript,process.geteuid=()=>1000' };
  const { code, stdout, stderr } = await hibachi(['connect', absentServer(), ...flags], { env });
  expect([code, stdout, stderr]).toEqual([1, '', 'hibachi: only root can set up an NBD device: use sudo\n']);
});

describeWith(['root'], 'connect as root', () => {
  it('names the module on a kernel without it, and otherwise the absent server', async () => {
    const folder = scratchFolder();
    writeFileSync(join(folder, 'modprobe'), '#!/bin/sh\necho "$@" >"$0.args"; exit 1', { mode: 0o700 });
    const { code, stderr } = await hibachi(['connect', absentServer()], { env: { PATH: folder } });
    const isLoaded = existsSync('/sys/module/nbd');
    const cause = isLoaded ? /cannot connect to|network namespace/ : /has no NBD client.*modprobe nbd/;
    expect([code, stderr]).toEqual([1, expect.stringMatching(cause)]);
    if (!isLoaded) expect(readFileSync(join(folder, 'modprobe.args'), 'utf8')).toBe('nbd\n');
  });
});
