// Compiles the addon if it is missing or out of date. npm runs this at install; with install scripts off, run it by hand.
import { existsSync, readFileSync, realpathSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fail, filesIn, step, whenChanged } from './steps.js';

const PREFIX = dirname(dirname(realpathSync(process.execPath)));
const SCRIPT = 'node_modules/node-gyp/bin/node-gyp.js';

/** A checkout has its own node-gyp; an installed package borrows npm's. */
function findNodeGyp() {
  const places = [SCRIPT, process.env.npm_config_node_gyp, join(PREFIX, 'lib/node_modules/npm', SCRIPT)];
  const found = [...places, join(PREFIX, 'share/nodejs/node-gyp/bin/node-gyp.js')].find(
    (path) => path && existsSync(path),
  );
  return found ?? fail('node-gyp is missing: run "npm run install" in ' + process.cwd());
}

/** node-gyp downloads Node's headers unless it is told of the ones that came with Node. */
function localHeaders() {
  const header = join(PREFIX, 'include/node/node_version.h');
  const major = existsSync(header) && /#define NODE_MAJOR_VERSION (\d+)/.exec(readFileSync(header, 'utf8'))?.[1];
  return major === process.versions.node.split('.')[0] ? [`--nodedir=${PREFIX}`] : [];
}

if (process.argv.includes('--force')) rmSync('build', { recursive: true, force: true });
const inputs = filesIn('binding.gyp', 'native');
whenChanged({ inputs, outputs: ['build/Release/hibachi.node'], stamp: 'build/sources.sha256' }, () => {
  console.error('Building the addon');
  step(
    process.execPath,
    [findNodeGyp(), 'rebuild', '--jobs=max', '--loglevel=error', ...localHeaders()],
    'the addon did not build. It needs g++, make and python3: "apt-get install g++ make python3"',
  );
});
