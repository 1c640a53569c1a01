import { join } from 'node:path';
import { pathToFileURL } from 'node:url';

const MODULES = [
  'base/cancellation',
  'base/errors',
  'base/random',
  'engine/engine',
  'engine/offline',
  'store/format/format',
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
