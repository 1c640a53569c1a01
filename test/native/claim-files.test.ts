import {
  copyFileSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { openHostClaims, stateFolders } from '../../src/backing/claim-files.js';
import { openBacking } from '../../src/backing/open.js';
import { LOOP_NEEDS, loopDevice, mountedExt4, sparseFile, system } from '../support/loop-device.js';
import { scratchFolder } from '../support/run.js';
import { describeWith } from '../support/tools.js';

const MIB = 2 ** 20;
const CLAIM = { cacheId: 'ab', cachePath: '/no/such/cache', volume: 'data', held: true, generation: 3 };

async function identityOf(location, options) {
  const backing = await openBacking(location, options);
  await backing.close();
  return backing.identity;
}

/** Each call is as by a new process. */
function host(folders = { own: join(scratchFolder(), 'state', 'hibachi') }) {
  const folder = join(folders.own, 'claims');
  return {
    read: (identity) => openHostClaims(folders).read(identity),
    write: (identity, claim = CLAIM) => openHostClaims(folders).write(identity, claim),
    files: () => readdirSync(folder).map((name) => join(folder, name)),
    folders,
  };
}

const nbd = (location) => ({ kind: 'nbd', location, id: `uri:${location}` });

describe('host claims', () => {
  it("lie in root's folder, the user's, or the one named", () => {
    const roots = '/var/lib/hibachi';
    expect(stateFolders({ XDG_STATE_HOME: '/x' }, 0)).toEqual({ own: roots });
    expect(stateFolders({ XDG_STATE_HOME: '/x' }, 7)).toEqual({ own: '/x/hibachi', roots });
    expect(stateFolders({ XDG_STATE_HOME: 'x', HOME: '/h' }, 7)).toEqual({ own: '/h/.local/state/hibachi', roots });
    expect(stateFolders({ HIBACHI_STATE_DIR: '/s' }, 7)).toEqual({ own: '/s' });
  });

  it('follow a file through a rename and an --id, and pass to no copy', async () => {
    const [claims, path] = [host(), sparseFile(MIB)];
    expect(await claims.read(await identityOf(path))).toBeUndefined();
    await claims.write(await identityOf(path));
    renameSync(path, `${path}.new`);
    copyFileSync(`${path}.new`, path);
    expect(await claims.read(await identityOf(`${path}.new`))).toEqual(CLAIM);
    expect(await claims.read(await identityOf(`${path}.new`, { id: 'a' }))).toEqual(CLAIM);
    expect(await claims.read(await identityOf(path, { id: 'a' }))).toBeUndefined();
  });

  it('keep the last of many writes, in one file, though the backing is moved meanwhile', async () => {
    const [{ folders, files, read }, path] = [host(), sparseFile(MIB)];
    const [claims, identity] = [openHostClaims(folders), await identityOf(path, { id: 'a' })];
    await claims.read(identity);
    renameSync(path, `${path}.new`);
    await Promise.all([1, 2, 3, 4].map((generation) => claims.write(identity, { ...CLAIM, generation })));
    expect((await read(await identityOf(`${path}.new`))).generation).toBe(4);
    expect(files()).toHaveLength(1);
  });

  it('know an export under any spelling, and store nothing of its URI', async () => {
    const [claims, folder] = [host(), scratchFolder()];
    symlinkSync(folder, join(folder, 'link'));
    await claims.write(nbd('nbds://alice@localhost/secret?tls-psk-file=/secret'));
    await claims.write(nbd(`nbd+unix:///?socket=${folder}/link/a.sock`));
    expect(await claims.read(nbd('NBD://127.0.0.1:10809/s%65cret'))).toEqual(CLAIM);
    expect(await claims.read(nbd(`nbd+unix://?socket=${folder}/a.sock`))).toEqual(CLAIM);
    expect(await claims.read(nbd('nbd://localhost/other'))).toBeUndefined();
    expect(
      claims
        .files()
        .map((path) => path + readFileSync(path))
        .join(),
    ).not.toMatch(/secret|alice/);
  });

  it("show a user root's claim, until the user has a newer one", async () => {
    const [root, identity] = [host(), await identityOf(sparseFile(MIB))];
    const user = host({ own: scratchFolder(), roots: root.folders.own });
    await root.write(identity);
    expect(await user.read(identity)).toEqual(CLAIM);
    await user.write(identity, { ...CLAIM, generation: 2 });
    expect(await user.read(identity)).toEqual(CLAIM);
    utimesSync(root.files()[0], 1, 1);
    await user.write(identity, { ...CLAIM, cacheId: 'cd', generation: 1 });
    expect((await user.read(identity)).cacheId).toBe('cd');
  });

  it.each(['', '{"claim":', '{"claim":{"held":"yes"}}'])('name a damaged one: %j', async (text) => {
    const [claims, identity] = [host(), await identityOf(sparseFile(MIB))];
    await claims.write(identity);
    writeFileSync(claims.files()[0], text);
    await expect(claims.read(identity)).rejects.toThrow(`run: rm ${claims.files()[0]}`);
  });

  it('name a folder that cannot be written', async () => {
    const path = sparseFile(MIB);
    await expect(host({ own: path }).write(await identityOf(path))).rejects.toThrow(/cannot record.*HIBACHI_STATE_DIR/);
  });

  it('do not pile up, but outlast a move while their cache may be dirty', async () => {
    const [claims, folder] = [host(), scratchFolder()];
    const [present, moved] = [sparseFile(MIB), sparseFile(MIB)];
    await claims.write(await identityOf(present), { ...CLAIM, held: false });
    await claims.write(await identityOf(moved), { ...CLAIM, cachePath: present });
    renameSync(moved, join(dirname(present), 'moved'));
    for (let count = 0; count < 30; count++) {
      const path = sparseFile(MIB, folder, `${count}.img`);
      await claims.write(await identityOf(path));
      rmSync(path);
    }
    expect(claims.files()).toHaveLength(2 + 16 + 1);
    expect(await claims.read(await identityOf(present))).toBeDefined();
    expect(await claims.read(await identityOf(join(dirname(present), 'moved')))).toBeDefined();
  });
});

describeWith([...LOOP_NEEDS, 'fsfreeze'], 'host claims on loop devices', () => {
  it("are those of the device's file", async () => {
    const [claims, file] = [host(), sparseFile(2 * MIB)];
    await claims.write(await identityOf(file));
    const { path } = loopDevice(file);
    expect(await claims.read(await identityOf(path))).toEqual(CLAIM);
    expect(await claims.read(await identityOf(path, { id: 'a' }))).toEqual(CLAIM);
    expect(await claims.read(await identityOf(loopDevice(file, '--offset', MIB).path))).toBeUndefined();
  });

  it('tell a file from its twin on a cloned file system, whatever the device numbers', async () => {
    const [claims, { folder, file }] = [host(), mountedExt4(16 * MIB)];
    const identity = await identityOf(sparseFile(MIB, folder));
    await claims.write(identity);
    system('fsfreeze', '--freeze', folder);
    copyFileSync(file, `${file}.clone`);
    system('fsfreeze', '--unfreeze', folder);
    const seenOn = async (image) => {
      const at = join(scratchFolder(), 'mount');
      mkdirSync(at);
      system('mount', '-o', 'ro,noload', loopDevice(image, '--read-only').path, at);
      onTestFinished(() => system('umount', '--lazy', at));
      const twin = await identityOf(join(at, 'disk.img'), { readOnly: true });
      expect(twin.id).toBe(identity.id);
      return claims.read(twin);
    };
    expect([await seenOn(`${file}.clone`), await seenOn(file)]).toEqual([undefined, CLAIM]);
  });
});
