import { join } from 'node:path';
import { pathToFileURL } from 'node:url';

const MODULES = [
  'base/cancellation',
  'base/errors',
  'base/random',
  'engine/engine',
  'engine/offline',
  'engine/salvage',
  'store/format/format',
  'store/format/layout',
  'store/drivers/sector-merger',
  'policy/registry',
];

export const BUILT_SOURCE = join(import.meta.dirname, '..', '..', 'dist', 'src');

/** The parts of the product that the simulator runs, from the build or from a changed copy of it. */
export async function loadKit(folder = BUILT_SOURCE) {
  const modules = MODULES.map((name) => import(/* @vite-ignore */ pathToFileURL(join(folder, `${name}.js`)).href));
  return Object.assign({}, ...(await Promise.all(modules)));
}
