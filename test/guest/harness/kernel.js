// Debian's kernel for the guest: downloaded, never installed, and kept in the user's cache folder.
import { execFileSync } from 'node:child_process';
import {
  copyFileSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { homedir } from 'node:os';
import { basename, join } from 'node:path';

const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'hibachi');
/** What it takes to reach the host's files. The guest loads the rest from there. */
const BOOT_MODULES = ['virtio_pci', 'virtio_blk', '9pnet_virtio', '9p', 'overlay'];
/** Most of the package's size. After a change here, give the kernel's folder a new name. */
const UNUSED_MODULES = [
  'sound',
  'drivers/gpu',
  'drivers/media',
  'drivers/net/ethernet',
  'drivers/net/wireless',
  'drivers/infiniband',
  'drivers/usb',
];

function output(program, args, options) {
  const env = { ...process.env, LC_ALL: 'C', PATH: `${process.env.PATH}:/usr/sbin:/sbin` };
  return execFileSync(program, args, { encoding: 'utf8', stdio: 'pipe', env, ...options });
}

/** Gives `{ image, root, version }`, where `root` holds `lib/modules`. */
export function fetchKernel() {
  const root = join(CACHE, 'guest-kernel-2');
  if (!existsSync(root)) download(root);
  const [version] = readdirSync(join(root, 'lib', 'modules'));
  return { image: join(root, 'boot', `vmlinuz-${version}`), root, version };
}

function download(root) {
  const name = /Depends: (linux-image-\S+)/.exec(output('apt-cache', ['depends', 'linux-image-amd64']))?.[1];
  if (!name) throw new Error('apt knows no linux-image-amd64: the guest needs Debian on x86-64, after apt-get update');
  mkdirSync(CACHE, { recursive: true });
  const work = mkdtempSync(join(CACHE, 'download-'));
  try {
    output('apt-get', ['download', name], { cwd: work });
    const unpacked = join(work, 'root');
    output('dpkg-deb', ['--extract', join(work, readdirSync(work)[0]), unpacked]);
    if (!existsSync(join(unpacked, 'lib'))) renameSync(join(unpacked, 'usr', 'lib'), join(unpacked, 'lib'));
    const [version] = readdirSync(join(unpacked, 'lib', 'modules'));
    for (const folder of UNUSED_MODULES) {
      rmSync(join(unpacked, 'lib', 'modules', version, 'kernel', folder), { recursive: true, force: true });
    }
    output('depmod', ['--basedir', unpacked, version]);
    renameSync(unpacked, root);
  } catch (error) {
    // Another test may have got there first.
    if (!existsSync(root)) throw error;
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
}

/** Packs busybox, the boot modules and the two scripts into an archive in `folder`, and gives its path. */
export function buildInitramfs(kernel, folder) {
  const tree = join(folder, 'initramfs');
  mkdirSync(tree);
  const query = ['--dirname', kernel.root, '--set-version', kernel.version, '--show-depends', '--all'];
  const lines = output('modprobe', [...query, ...BOOT_MODULES]).matchAll(/^insmod (.*\.ko\S*)/gm);
  const modules = [...new Set([...lines].map((line) => line[1]))];
  for (const file of [...modules, '/bin/busybox']) copyFileSync(file, join(tree, basename(file)));
  copyFileSync(join(import.meta.dirname, 'init.sh'), join(tree, 'init'));
  copyFileSync(join(import.meta.dirname, 'agent.sh'), join(tree, 'agent.sh'));
  writeFileSync(join(tree, 'modules'), modules.map((file) => `${basename(file)}\n`).join(''));
  writeFileSync(join(tree, 'module-folder'), join(kernel.root, 'lib', 'modules', kernel.version));
  const archive = join(folder, 'initramfs.cpio');
  const input = readdirSync(tree).join('\n');
  output('cpio', ['--create', '--format=newc', '--quiet', '-O', archive], { cwd: tree, input });
  return archive;
}
