// Installs and builds whatever is missing or out of date. It needs nothing but Node, npm and a C++ toolchain.
import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';

process.chdir(join(import.meta.dirname, '..'));

function step(title, program, args) {
  if (title) console.error(title);
  const { status } = spawnSync(program, args, { stdio: ['ignore', 2, 2] });
  if (status !== 0) process.exit(status ?? 1);
}

const changedMs = (path) => (existsSync(path) ? statSync(path).mtimeMs : 0);

if (!existsSync('node_modules/typescript')) step('Installing packages', 'npm', ['ci']);

if (existsSync('binding.gyp')) {
  const sources = ['binding.gyp', ...readdirSync('native').map((file) => join('native', file))];
  if (sources.some((file) => changedMs(file) > changedMs('build/Release/hibachi.node'))) {
    step('Building the addon', 'npx', ['node-gyp', 'rebuild', '--jobs', 'max', '--loglevel', 'error']);
  }
}

step('', process.execPath, ['node_modules/typescript/bin/tsc']);
