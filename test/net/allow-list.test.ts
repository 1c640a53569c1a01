import { writeFileSync } from 'node:fs';
import { BlockList } from 'node:net';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { FRONT_ENDS } from '../../src/frontend/registry.js';
import { AllowList } from '../../src/net/allow-list.js';
import { scratchFolder } from '../support/run.js';

const [WEB, DB] = ['iqn.1993-08.org.debian:01:web', 'eui.02004567a425678d'];

function listOf(text) {
  const path = join(scratchFolder(), 'allow');
  writeFileSync(path, text);
  return AllowList.read(path);
}

const named = (...names) => ({ names });
const initiator = (initiatorName) => ({ initiatorName, names: [] });
const at = (address, initiatorName) => ({ address, initiatorName, names: [] });

it.each([
  `www ${WEB} ${DB.toUpperCase()}`,
  `www: ${WEB}, ${DB}`,
  `"www";"${WEB}";"${DB}";;\n;;;;`,
  `www\t${WEB}\u00a0${DB} RW`,
  `www = ${WEB},${DB} read-write`,
  Buffer.from(`# Für alle\nwww ${WEB} ${DB}`, 'latin1'),
])('reads %s', (text) => {
  const list = listOf(text);
  expect([WEB, DB, 'other'].map((name) => list.accessOf(initiator(name), 'www'))).toEqual([
    'read-write',
    'read-write',
    'none',
  ]);
  expect(list.unknownVolumes([])).toEqual(['www']);
});

it.each([`"disk #1, old": ${WEB}`, `'disk #1, old' ${WEB}`, `“disk #1, old” “${WEB}” # "x"`])(
  'reads the quoted name in %j',
  (text) => expect(listOf(text).accessOf(initiator(WEB), 'disk #1, old')).toBe('read-write'),
);

it.each([
  ['192.0.2.7', at('::ffff:192.0.2.7'), at('192.0.2.70')],
  ['192.0.2.0/25', at('192.0.2.127'), at('192.0.2.128')],
  ['2001:DB8::', at('2001:db8:0::0'), at('2001:db8::1')],
  ['fe80::/10', at('fe80::1%eth0'), named('unix')],
  ['unix', named('unix'), at('127.0.0.1')],
  ['unix', named('unix'), initiator('unix')],
  ['psk:alice', named('psk:alice'), initiator('psk:alice')],
  ['PSK:Alice', named('psk:Alice'), named('psk:alice', 'cn:Alice')],
  ['"cn:Web One"', named('cn:Web One'), named('psk:Web One')],
  [`user:${userInfo().username}`, { user: userInfo().uid, names: [] }, at('192.0.2.7')],
])('knows the host %s', (word, peer, other) => {
  const list = listOf(`www ${word} ro`);
  expect([list.accessOf(peer, 'www'), list.accessOf(peer, 'db'), list.accessOf(other, 'www')]).toEqual([
    'read-only',
    'none',
    'none',
  ]);
});

it("agrees with Node's own lists on which addresses a network holds", () => {
  const ip = (number) => [24, 16, 8, 0].map((shift) => (number >>> shift) & 255).join('.');
  const property = fc.property(fc.nat(2 ** 32 - 1), fc.nat(32), fc.nat(31), (number, length, bit) => {
    const first = ip(number - (number % 2 ** (32 - length)));
    const [reference, probe] = [new BlockList(), ip(number ^ (1 << bit))];
    reference.addSubnet(first, length);
    expect(AllowList.of([['a', [`${first}/${length}`]]]).lists(at(probe))).toBe(reference.check(probe));
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

it.each([
  [['www 192.0.2.0/24', 'www 192.0.2.7 read-only'], 'read-only'],
  [['www 192.0.2.0/24 read-only', 'www 192.0.2.7'], 'read-write'],
  [['www 192.0.2.7', `* ${WEB} read-only`], 'read-only'],
  [[`www ${WEB}`, `* ${WEB} read-only`], 'read-write'],
  [[`www ${WEB}`, `www ${WEB} read-only`], 'read-only'],
])('lets the most exact of %j decide, in either order', (lines, access) => {
  for (const order of [lines, lines.toReversed()]) {
    expect(listOf(order.join('\n')).accessOf(at('192.0.2.7', WEB), 'www')).toBe(access);
  }
});

it.each([
  [`${WEB}`, 'line 1: it needs a volume'],
  [`\n${WEB} ${DB}`, 'line 2: it needs a volume'],
  ['www read-only', 'line 1: it needs a volume'],
  [`www ${WEB} web1.example.org`, 'line 1: word 3 is not a host'],
  [`www ${WEB} read only`, 'word 3 is not a host'],
  [`www ${WEB} read-only ${DB}`, 'word 3 applies to the whole line'],
  ['www 192.0.2.7/24', 'one host or its whole network'],
  ['www 192.0.2.0/33', 'not a network'],
  ['www 192.0.2.0/255.255.255.0', 'not a network'],
  ['www user:no-such-user', 'word 2: this machine has no such user'],
  ['# nobody', 'allows no host'],
  ['#'.repeat(70_000), 'too long'],
])('refuses a bad list (%#)', (text, message) => expect(() => listOf(text)).toThrow(message));

it.each(FRONT_ENDS)('guards $title beyond loopback, unless it is open to all', (frontEnd) => {
  // This only checks: nothing listens.
  const prepare = (text) => () => frontEnd.prepare({ addresses: [{ host: '0.0.0.0', port: 0 }], allow: listOf(text) });
  expect(prepare('www 192.0.2.0/24')).not.toThrow();
  for (const all of ['*', '0.0.0.0/0', '::/0']) expect(prepare(`www 192.0.2.7\ndb ${all} ro`)).toThrow(/^anyone who/);
});
