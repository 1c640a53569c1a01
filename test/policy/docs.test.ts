import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { OBP_SETTING, POLICIES } from '../../src/policy/registry.js';

const page = readFileSync(join(import.meta.dirname, '..', '..', 'docs', 'policies.md'), 'utf8').replace(/ +/g, ' ');
const schemas = [{ obp: OBP_SETTING }, ...POLICIES.map((policy) => policy.settings)];
const rows = schemas.flatMap(Object.entries).map(([key, setting]) => `\`${key}\` | \`${setting.default}\``);

it('the docs name every policy', () => {
  for (const { name } of POLICIES) expect(page).toContain(`\`${name}\``);
});

it("the docs' settings tables have every setting with its schema's default, and no other", () => {
  const tables = page.split('\n\n').filter((block) => block.startsWith('| Setting |'));
  const documented = tables
    .flatMap((table) => table.split('\n').slice(2))
    .map((row) => row.slice(2).split(' | ', 2).join(' | '));
  expect(new Set(documented)).toEqual(new Set(rows));
});
