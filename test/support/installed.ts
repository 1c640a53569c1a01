// The package as its users get it: from a clone, through npm.
import { cpSync, existsSync, readdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { PACKAGE_ROOT } from '../../src/base/version.js';
import { run } from './run.js';

/** Without what the npm that runs the tests has set for its own package. */
export const ENV = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(
      ([name]) => !/^npm_(lifecycle|package|command|config_(local|global)_prefix)/.test(name),
    ),
  ),
  npm_config_prefer_offline: 'true',
};

export async function sh(cwd, program, args, env = {}) {
  const { code, stdout, stderr } = await run(program, args, { cwd, env: { ...ENV, ...env } });
  expect(code, `${program} ${args.join(' ')}\n${stdout}\n${stderr}`).toBe(0);
  return stdout;
}

/** What a clone would have, with any changes that are not committed yet. */
export async function freshClone(clone) {
  const files = await sh(PACKAGE_ROOT, 'git', ['ls-files', '-z', '--cached', '--others', '--exclude-standard']);
  for (const file of files.split('\0').filter((name) => name && existsSync(join(PACKAGE_ROOT, name)))) {
    cpSync(join(PACKAGE_ROOT, file), join(clone, file));
  }
  return clone;
}

/** A clone that borrows this checkout's packages and build. */
export async function builtClone(clone) {
  await freshClone(clone);
  symlinkSync(join(PACKAGE_ROOT, 'node_modules'), join(clone, 'node_modules'));
  for (const folder of ['dist', 'build']) cpSync(join(PACKAGE_ROOT, folder), join(clone, folder), { recursive: true });
  return clone;
}

/** Gives the path of the file that `npm pack` makes in `folder`. */
export async function pack(folder) {
  await sh(await builtClone(folder), 'npm', ['pack']);
  return join(
    folder,
    readdirSync(folder).find((name) => name.endsWith('.tgz')),
  );
}
