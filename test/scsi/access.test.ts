import { expect, it } from 'vitest';
import { bytes, read, TEST_UNIT_READY, write } from './cdb.js';
import { Host, setUp } from './host.js';

const BLOCK = Buffer.alloc(512, 7);
const [RESERVE, MODE_SENSE] = [bytes('16 00000000 00'), bytes('1a 08 08 00 ff 00')];
const WRITE_PROTECTED = '07/27/00';

async function withGuest(access) {
  const target = await setUp();
  const granted = { access };
  const guest = new Host(target.target, 'iqn.2026-01.invalid.test:guest,i,0x000000000001', () => granted.access);
  await guest.attentions();
  const grant = (next) => ((granted.access = next), target.target.refresh());
  return { ...target, guest, grant };
}

const isProtected = async (host) => ((await host.data(MODE_SENSE))[2] & 0x80) !== 0;

it('a read-only host changes no block, mode or reservation, and the others are not protected', async () => {
  const { a, guest } = await withGuest('read-only');
  const register = [bytes('5f 06 00 0000 00000018 00'), Buffer.alloc(24).fill(1, 8, 16)];
  const protect = [bytes('15 10 0000 10 00'), bytes('00000000 0a0a 22 10 08 40 0000 ffff 0000')];
  for (const command of [[write(0, 1), BLOCK], [RESERVE], register, protect]) {
    expect(await guest.outcome(...command)).toBe(WRITE_PROTECTED);
  }
  expect([await isProtected(guest), await isProtected(a)]).toEqual([true, false]);
  await a.data(write(0, 1), BLOCK);
  expect(await guest.data(read(0, 1))).toEqual(BLOCK);
  for (const command of [register, protect]) expect(await a.outcome(...command)).toBe('good');
});

it("a read-only host's reset leaves another's reservation, and tells it nothing", async () => {
  const { a, b, guest, target } = await withGuest('read-only');
  await a.data(RESERVE);
  target.reset(guest.nexus.visibleUnits(), guest.nexus);
  expect([await guest.attentions(), await a.attentions()]).toEqual([['06/29/03'], []]);
  expect(await b.outcome(TEST_UNIT_READY)).not.toBe('good');
});

it.each([
  ['read-only', ['06/2a/01'], WRITE_PROTECTED],
  ['none', [], '05/25/00'],
])('a host whose access becomes %s loses its RESERVE, and writes again once it may', async (access, told, outcome) => {
  const { a, guest, grant } = await withGuest('read-write');
  await guest.data(RESERVE);
  grant(access);
  expect([await guest.attentions(), await guest.outcome(write(0, 1), BLOCK)]).toEqual([told, outcome]);
  expect(await a.outcome(write(0, 1), BLOCK)).toBe('good');
  grant('read-write');
  expect(await guest.attentions()).toHaveLength(1);
  expect(await guest.outcome(write(0, 1), BLOCK)).toBe('good');
});
