import { readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { serveSettingsFrom } from '../../cli/appliance/serve-options.js';
import { SERVE_SETTING_GROUPS } from '../../src/server/settings.js';
import { parseNaa } from '../../cli/appliance/volume-options.js';
import { UsageError } from '../../src/base/errors.js';
import { PACKAGE_ROOT } from '../../src/base/version.js';
import { run, scratchFolder } from '../support/run.js';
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
    ['in big-endian UTF-16', Buffer.from(`\ufeff${CLEAN}`, 'utf16le').swap16()],
    [
      'with a comment in Latin-1, old Mac line ends and none at the end',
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
      addresses: { nbd: [{ host: '127.0.0.1', port: 10809 }, { path: '/run/nbd.sock' }] },
      'keep-dirty': true,
      'log-level': 'warn',
      overrides: { mode: 'write-through', obp: '5' },
    });
  });

  it.each([
    ['max-drity = "1G"', /line 9: unknown setting "max-drity": did you mean max-dirty\?/],
    ['policy = "fifo"', /line 9: policy: "fifo" is not one of .*hibachi/],
    ['max-dirty = 8G', /line 9: max-dirty: .*write max-dirty = "8G"/],
    ['max-dirty = “8G”', /line 9: max-dirty: the quotes are typographic/],
    ['max-dirty =', /line 9: max-dirty has no value/],
    ['max-dirty = ["1G"]', /line 9: max-dirty takes one value/],
    ['dram = "1G"', /line 9: dram is set twice/],
    ['DRAM = "1G"', /line 9: dram is set twice/],
    ['[serve]', /line 9: "serve" is a table/],
    ['iscsi = ["3260"]', /line 9: iscsi: "3260" is not an address/],
    ['trust = "cache"', /line 9: trust here would settle every later conflict.*--trust/],
    ['max-dirty-age = 2026-01-01', /line 9: max-dirty-age: write the value as text/],
    ['iscsi = [["127.0.0.1:1"]]', /line 9: iscsi: write the value as text/],
    ['constructor = 1', /line 9: unknown setting/],
    ['#'.repeat(70_000), /over 64 KiB/],
  ])('names the line and key of mistake %#', (line, message) => {
    expect(() => read(CLEAN + line)).toThrow(message);
  });

  it.each([
    [Buffer.from(CLEAN, 'utf16le'), /UTF-16 without a byte-order mark.*save the config file as UTF-8/],
    [Buffer.from(CLEAN.replace('/dev/cache', '/caf\xe9'), 'latin1'), /line 2: this is not UTF-8.*Windows-1252/],
  ])('in an encoding that cannot be told for sure is refused by name, case %#', (content, message) => {
    expect(() => read(content)).toThrow(message);
  });

  it('is not taken for a web page that declares its encoding', () => {
    expect(read('# <meta charset="koi8-r">\ncache = "/café"').cache).toBe('/café');
  });

  it('takes both spellings of every switch', () => {
    const settings = Object.values(SERVE_SETTING_GROUPS).flatMap(Object.entries);
    const spellings = settings.flatMap(([key, { type }]) =>
      Object.entries({ on: 'true', off: 'false' })
        .filter(([word]) => /\boff\b/.test(type.placeholder) && type.placeholder.split('|').includes(word))
        .map(([word, literal]) => [key, word, literal]),
    );
    expect(spellings).toContainEqual(['warm-restart', 'off', 'false']);
    const path = join(scratchFolder(), 'hibachi.toml');
    const withLine = (line) => read(`cache = "/c"\n${line}`, {}, path);
    for (const [key, word, literal] of spellings) {
      expect(withLine(`${key} = ${literal}`)).toEqual(withLine(`${key} = "${word}"`));
    }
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
      addresses: { nbd: [{ path: here('n.sock') }] },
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

it('has the tables of settings and metrics in the docs up to date: "npm run docs" writes them', async () => {
  const script = join(PACKAGE_ROOT, 'scripts/docs.js');
  expect(await run(process.execPath, [script, '--check'])).toEqual({ code: 0, stdout: '', stderr: '' });
});

describe("serve's settings", () => {
  it('listen on loopback by default', () => {
    expect(serveSettingsFrom('cache.img', {}).addresses).toEqual({
      nbd: [{ host: '127.0.0.1', port: 10809 }],
      iscsi: [],
    });
    expect(serveSettingsFrom('cache.img', { iscsi: ['127.0.0.1:3260'] }).addresses.nbd).toEqual([]);
  });
});

it.each([
  'naa.6001405ABCDEF0123456789ABCDEF012',
  '0x6001405abcdef0123456789abcdef012',
  '36001405abcdef0123456789abcdef012',
])('reads the NAA designator %s', (text) => expect(parseNaa(text)).toBe('6001405abcdef0123456789abcdef012'));
