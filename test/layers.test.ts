import { join } from 'node:path';
import { Linter } from 'eslint';
import tseslint from 'typescript-eslint';
import { expect, it } from 'vitest';
import layers from '../scripts/layer-rules.js';

const linter = new Linter({ cwd: join(import.meta.dirname, '..') });
const config = {
  files: ['**/*.ts'],
  languageOptions: { parser: tseslint.parser },
  plugins: { layers },
  rules: { 'layers/downward': 'error', 'layers/no-cycle': 'error' },
};

it.each([
  ['src/store/x.ts', "import { a } from '../engine/engine.js';", /may not import src\/engine/],
  ['src/base/x.ts', "import type { A } from '../block/page.js';", /may not import src\/block/],
  ['src/linux/x.ts', "type A = import('../../raid/tool.js').A;", /may not import raid/],
  ['src/policy/x.ts', "export * from '../linux/native.js';", /may not import src\/linux/],
  ['src/frontend/x.ts', "await import('../engine/engine.js');", /may not import src\/engine/],
  ['src/engine/x.ts', "import { a } from '../store/space/slot-table.js';", /Only src\/store\/ may/],
  ['src/engine/array/x.ts', "import type { A } from '../volumes/volume.js';", /import each other/],
  ['src/engine/memory/x.ts', "import type { A } from '../engine.js';", /import each other/],
])('lint refuses in %s: %s', (file, code, message) => {
  expect(linter.verify(code, config, file).map((each) => each.message)).toEqual([expect.stringMatching(message)]);
});

it('lint allows an import that points down', () => {
  expect(linter.verify("import { a } from '../../store/store.js';", config, 'src/engine/array/x.ts')).toEqual([]);
});
