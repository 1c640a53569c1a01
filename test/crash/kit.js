import { join } from 'node:path';
import { pathToFileURL } from 'node:url';

const MODULES = [
  'base/cancellation',
  'base/errors',
  'base/random',
  'block/page',
  'linux/crc32c',
  'linux/scratch',
  'engine/engine',
  'engine/offline',
  'store/store',
  'store/convert/open',
  'store/convert/slot-header',
  'store/space/slot-table',
  'store/format/format',
  'store/format/media',
  'store/format/layout',
  'store/drivers/sector-merger',
  'policy/registry',
];

const BUILT_SOURCE = join(import.meta.dirname, '..', '..', 'dist', 'src');

export const loadModule = (name) => import(/* @vite-ignore */ pathToFileURL(join(BUILT_SOURCE, `${name}.js`)).href);

/** The parts of the product that the simulator runs, from the build. */
export async function loadKit() {
  return Object.assign({}, ...(await Promise.all(MODULES.map(loadModule))));
}
