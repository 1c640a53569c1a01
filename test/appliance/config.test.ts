import { readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { SERVE_SETTING_GROUPS, serveSettingsFrom } from '../../src/server/settings.js';
import { parseNaa } from '../../cli/appliance/volume-options.js';
import { UsageError } from '../../src/base/errors.js';
import { PACKAGE_ROOT } from '../../src/base/version.js';
import { scratchFolder } from '../support/run.js';
import { serve, statusOf } from '../support/serve.js';
import { expectRefusal, newCache } from './fixtures.js';

const CLEAN = `# The café's cache
cache = "/dev/cache"
dram = "8G"
nbd = ["127.0.0.1:10809", "unix:/run/nbd.sock"]
keep-dirty = true
log-level = "warn"
mode = "write-through"
obp = 5
`;

function read(content, flags = {}, path = join(scratchFolder(), 'hibachi.toml')) {
  writeFileSync(path, content);
  return serveSettingsFrom(undefined, { config: path, ...flags });
}

describe('a config file', () => {
  it.each([
    ['as it is', CLEAN],
    ['from a web page', CLEAN.replaceAll(' = ', '\u00a0=\u00a0')],
    ['from Notepad', `\ufeff${CLEAN.replaceAll('\n', '\r\n')}`],
    ['from PowerShell', Buffer.from(`\ufeff${CLEAN.replaceAll('\n', '\r\n')}`, 'utf16le')],
    ['in big-endian UTF-16 with no mark', Buffer.from(CLEAN, 'utf16le').swap16()],
    [
      'in Latin-1, with old Mac line ends and none at the end',
      Buffer.from(CLEAN.trim().replaceAll('\n', '\r'), 'latin1'),
    ],
    [
      'in other letter case',
      CLEAN.replace('8G', '8gb')
        .replace('true', 'True')
        .replace('warn', 'WARN')
        .replace('unix', 'UNIX')
        .replace('write-through', 'Write-Through'),
    ],
    [
      'with its keys spelt otherwise',
      CLEAN.replace('keep-dirty = true', 'Keep_Dirty = "ON"').replace('dram', '"DRAM"'),
    ],
  ])('reads the same %s', (_, content) => {
    expect(read(content)).toMatchObject({
      cache: '/dev/cache',
      dram: 8 * 2 ** 30,
      nbd: [{ host: '127.0.0.1', port: 10809 }, { path: '/run/nbd.sock' }],
      'keep-dirty': true,
      'log-level': 'warn',
      overrides: { mode: 'write-through', obp: '5' },
    });
  });

  it.each([
    ['max-drity = "1G"', /line 9: unknown setting "max-drity": did you mean max-dirty\?/],
    ['policy = "lru"', /line 9: policy: "lru" is not one of hibachi/],
    ['max-dirty = 8G', /line 9: max-dirty: .*write max-dirty = "8G"/],
    ['max-dirty = “8G”', /line 9: max-dirty: the quotes are typographic/],
    ['max-dirty =', /line 9: max-dirty has no value/],
    ['max-dirty = ["1G"]', /line 9: max-dirty takes one value/],
    ['dram = "1G"', /line 9: dram is set twice/],
    ['DRAM = "1G"', /line 9: dram is set twice/],
    ['[serve]', /line 9: "serve" is a table/],
    ['iscsi = ["3260"]', /line 9: iscsi: "3260" is not an address/],
    ['constructor = 1', /line 9: unknown setting/],
    ['#'.repeat(70_000), /over 64 KiB/],
  ])('names the line and key of mistake %#', (line, message) => {
    expect(() => read(CLEAN + line)).toThrow(message);
  });

  it('is read or refused as wrong usage, whatever is done to it', () => {
    const path = join(scratchFolder(), 'hibachi.toml');
    const edits = fc.tuple(
      fc.nat(CLEAN.length),
      fc.nat(8),
      fc.string({ unit: fc.constantFrom(...'"\'[]{}=.,\\\n\0 a1-:'), maxLength: 4 }),
    );
    const isHandled = ([at, cut, text]) => {
      try {
        return typeof read(CLEAN.slice(0, at) + text + CLEAN.slice(at + cut), {}, path).cache === 'string';
      } catch (error) {
        return error instanceof UsageError;
      }
    };
    fc.assert(fc.property(edits, isHandled), { seed: 1, numRuns: 300 });
  });

  it('gives way to flags, and starts relative paths at its own folder', () => {
    const path = join(scratchFolder(), 'hibachi.toml');
    const settings = read(
      'cache = "c.img"\nnbd = "unix:n.sock"\ntls-psk = "keys"\ndram = "1G"',
      { dram: ['2G'] },
      path,
    );
    const here = (name) => join(dirname(path), name);
    expect(settings).toMatchObject({
      cache: here('c.img'),
      nbd: [{ path: here('n.sock') }],
      dram: 2 ** 31,
      given: { 'tls-psk': here('keys') },
    });
  });

  it('starts the real server, or stops it with exit code 2', async () => {
    const { folder, cache } = await newCache();
    const path = join(folder, 'hibachi.toml');
    writeFileSync(
      path,
      '\ufeffcache = "cache.img"\r\nnbd = "unix:nbd.sock"\r\npolicy = "Hybrid-LRU"\r\ndram = "2mb"\r\n',
    );
    expect((await serve(undefined, ['--config', path])).uri).toContain(join(folder, 'nbd.sock'));
    expect(await statusOf(cache)).toMatchObject({ running: true, policy: 'hybrid-lru', dramBytes: 2 ** 21 });
    writeFileSync(path, 'polcy = "hibachi"');
    await expectRefusal(['serve', cache, '--config', path], [/line 1.*did you mean policy/], { code: 2 });
  });

  it('is shipped as an example whose every line is valid', () => {
    const text = readFileSync(join(PACKAGE_ROOT, 'packaging/hibachi.toml'), 'utf8');
    expect(read(text.replace(/^#(\w)/gm, '$1')).geometry).toHaveLength(1);
  });
});

describe("serve's settings", () => {
  it('listen on loopback by default', () => {
    expect(serveSettingsFrom('cache.img', {})).toMatchObject({ nbd: [{ host: '127.0.0.1', port: 10809 }], iscsi: [] });
    expect(serveSettingsFrom('cache.img', { iscsi: ['127.0.0.1:3260'] }).nbd).toEqual([]);
  });

  it('are each in docs/configuration.md, with their values and defaults, and nothing else is', () => {
    const page = readFileSync(join(PACKAGE_ROOT, 'docs/configuration.md'), 'utf8');
    const cellsOf = (row) =>
      row
        .split(/(?<!\\)\|/)
        .slice(1, 4)
        .map((cell) => cell.trim().replace(/[`\\]/g, ''));
    const documented = page
      .slice(page.indexOf('## Server'))
      .match(/^\| `.*/gm)
      .map(cellsOf);
    const settings = Object.values(SERVE_SETTING_GROUPS).flatMap(Object.entries);
    expect(documented.toSorted()).toEqual(
      settings.map(([key, setting]) => [key, setting.type.placeholder, setting.default ?? '']).toSorted(),
    );
  });
});

it.each([
  'naa.6001405ABCDEF0123456789ABCDEF012',
  '0x6001405abcdef0123456789abcdef012',
  '36001405abcdef0123456789abcdef012',
])('reads the NAA designator %s', (text) => expect(parseNaa(text)).toBe('6001405abcdef0123456789abcdef012'));
