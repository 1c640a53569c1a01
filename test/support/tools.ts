import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { delimiter, join } from 'node:path';
import { describe, it } from 'vitest';

/** The full path of a program, or undefined. */
export function findTool(name) {
  const folders = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin', '/sbin'];
  return folders.map((folder) => join(folder, name)).find((path) => existsSync(path));
}

/** The folder of public traces, which are not part of the project. */
export const TRACES = process.env.HIBACHI_TRACES;

function loads(module) {
  try {
    return Boolean(createRequire(import.meta.url)(module));
  } catch {
    return false;
  }
}

export function isPresent(need) {
  if (need.startsWith('npm:')) return loads(need.slice('npm:'.length));
  if (need === 'root') return process.getuid() === 0;
  if (need === 'HIBACHI_TRACES') return TRACES !== undefined && existsSync(TRACES);
  return need.startsWith('/') ? existsSync(need) : findTool(need) !== undefined;
}

/**
 * A suite that needs programs, absolute paths, `npm:PACKAGE`, `root` or `HIBACHI_TRACES`. Without them it says so and
 * skips; in CI it fails.
 */
export function describeWith(needs, title, body) {
  const missing = needs.filter((need) => !isPresent(need)).join(', ');
  if (missing === '') return describe(title, body);
  describe(title, () => {
    it(`needs ${missing}`, (context) => {
      if (process.env.CI) throw new Error(`CI lacks ${missing}`);
      process.stderr.write(`Skipping "${title}": it needs ${missing}.\n`);
      context.skip();
    });
  });
}
