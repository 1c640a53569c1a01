import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import * as library from '../../index.js';
import { PACKAGE_ROOT } from '../../src/base/version.js';
import { run } from '../support/run.js';

it('runs the example', async () => {
  expect(await run(process.execPath, [join(PACKAGE_ROOT, 'examples/embedded-cache.js')])).toEqual({
    code: 0,
    stdout: 'dirty bytes: 4096\nover NBD: hello\ndrained: true\non the array: hello\n',
    stderr: '',
  });
});

it('exports what docs/library.md lists, and nothing else', () => {
  const [, table] = readFileSync(join(PACKAGE_ROOT, 'docs/library.md'), 'utf8').split('## Exports');
  expect(Object.keys(library).toSorted()).toEqual(
    Array.from(table.matchAll(/`(\w+)`/g), ([, name]) => name).toSorted(),
  );
});
