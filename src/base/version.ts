import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

const twoUp = join(import.meta.dirname, '..', '..');

/** The folder of package.json, whether this file runs from `src/` or from `dist/src/`. */
export const PACKAGE_ROOT = existsSync(join(twoUp, 'package.json')) ? twoUp : join(twoUp, '..');

export const VERSION = (JSON.parse(readFileSync(join(PACKAGE_ROOT, 'package.json'), 'utf8')) as { version: string })
  .version;
