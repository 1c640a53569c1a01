import { chmodSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { parseAddress } from '../../src/net/address.js';
import { UsageError } from '../../src/base/errors.js';
import { ISCSI_FRONT_END } from '../../src/frontend/iscsi/server.js';
import { loadIscsiOptions } from '../../src/frontend/iscsi/settings.js';
import { scratchFolder } from '../support/run.js';

const SECRET = 'p#ss wörd="1234"';
const [WEB, DB] = ['iqn.1993-08.org.debian:01:web', 'eui.02004567A425678D'];

function file(content, mode = 0o600) {
  const path = join(scratchFolder(), 'file');
  writeFileSync(path, content);
  chmodSync(path, mode);
  return path;
}

const withSecret = (content, more) => ({ 'chap-user': 'host', 'chap-secret-file': file(content), ...more });

function failureOf(texts) {
  try {
    loadIscsiOptions(texts);
  } catch (error) {
    expect(error).toBeInstanceOf(UsageError);
    return error.message;
  }
}

describe.each([
  ['with no last line end', (text) => text],
  ['with CRLF and blank lines', (text) => `\n${text}\n\n`.replaceAll('\n', '\r\n')],
  ['with CR and trailing spaces', (text) => `${text}\n`.replaceAll('\n', ' \t\r')],
  ['with a byte-order mark', (text) => `\ufeff${text}\n`],
  ['as UTF-16LE', (text) => Buffer.from(`\ufeff${text}\r\n`, 'utf16le')],
  ['as UTF-16BE', (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16()],
])('a file saved %s', (_, save) => {
  it('gives the same secret', () => {
    expect(loadIscsiOptions(withSecret(save(SECRET))).chap.initiator).toEqual({ user: 'host', secret: SECRET });
  });

  it('gives the same allow list', () => {
    const text = `# Für alle\n* ${DB}\nwww ${WEB} # front`;
    const { allow } = loadIscsiOptions({ 'iscsi-allow-file': file(save(text)) });
    const accessOf = (name, volume) => allow.accessOf({ initiatorName: name.toLowerCase(), names: [] }, volume);
    expect([accessOf(DB, 'db'), accessOf(WEB, 'www'), accessOf(WEB, 'db')]).toEqual([
      'read-write',
      'read-write',
      'none',
    ]);
  });
});

it.each([
  ['UTF-16', Buffer.from(SECRET, 'utf16le')],
  ['Windows-1252', Buffer.from(SECRET, 'latin1')],
])('refuses by name a secret in %s with no mark, which could be misread', (name, bytes) => {
  expect(failureOf(withSecret(bytes))).toContain(name);
});

it.each([
  [() => withSecret('hush'), '12 to 255 bytes'],
  [() => withSecret(''), 'the secret alone'],
  [() => withSecret('host\nhush-hush-hush'), 'the secret alone'],
  [() => ({ 'chap-user': 'host', 'chap-secret-file': 'hush-hush-hush' }), 'not the secret'],
  [() => ({ 'chap-secret-file': file('hush-hush-hush') }), 'go together'],
  [() => ({ 'iscsi-allow-file': file('hush-hush-hush hush') }), 'line 1'],
  [() => ({ 'mutual-chap-user': 'array', 'mutual-chap-secret-file': file('hush-hush-hush') }), 'give --chap-user'],
  [
    () =>
      withSecret('hush-hush-hush', { 'mutual-chap-user': 'array', 'mutual-chap-secret-file': file('hush-hush-hush') }),
    'the same',
  ],
  [() => ({ iqn: 'my target' }), 'not an iSCSI name'],
])('names a mistake without quoting a secret (%#)', (texts, cause) => {
  const message = failureOf(texts());
  expect(message).toContain(cause);
  expect(message).not.toContain('hush');
});

it('refuses a secret that every user can read, and takes one behind a private folder', () => {
  const path = file(SECRET, 0o644);
  const texts = { 'chap-user': 'host', 'chap-secret-file': path };
  expect(loadIscsiOptions(texts).chap.initiator.secret).toBe(SECRET);
  chmodSync(dirname(path), 0o711);
  expect(failureOf(texts)).toContain(`chmod o-r ${path}`);
  chmodSync(path, 0o640);
  expect(loadIscsiOptions(texts).chap.initiator.secret).toBe(SECRET);
});

it('serves beyond loopback only with a guard or the flag', () => {
  const check = (address, settings) => () => ISCSI_FRONT_END.prepare({ addresses: [parseAddress(address)], settings });
  expect(check('[::1]:3260', {})).not.toThrow();
  expect(check('0.0.0.0:3260', {})).toThrow('--iscsi-open-access');
  expect(check('0.0.0.0:3260', { 'iscsi-allow-file': file(`www ${WEB}\nscratch *`) })).toThrow('--iscsi-open-access');
  for (const texts of [withSecret(SECRET), { 'iscsi-allow-file': file(`* ${WEB}`) }, { 'iscsi-open-access': 'on' }]) {
    expect(check('0.0.0.0:3260', texts)).not.toThrow();
  }
  expect(check('unix:socket', {})).toThrow('HOST:PORT');
});
