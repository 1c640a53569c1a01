import { endianness } from 'node:os';
import { expect, it, onTestFinished } from 'vitest';
import { Random } from '../../src/base/random.js';
import { attribute, NetlinkSocket, parseAttributes, uint32Of } from '../../src/linux/netlink.js';

it.runIf(endianness() === 'LE')('lays attributes out as the kernel does: length, type, value, padding', () => {
  expect(attribute.uint32(1, 7).toString('hex')).toBe('0800010007000000');
  expect(attribute.uint64(2, 2 ** 40 + 1).toString('hex')).toBe('0c0002000100000000010000');
  expect(attribute.text(10, 'é').toString('hex')).toBe('07000a00c3a90000');
  expect(attribute.nest(7, attribute.uint32(1, 3)).toString('hex')).toBe('0c0007800800010003000000');
});

it('reads back what it wrote, whatever the lengths, and ends on any bytes', () => {
  const random = new Random(1);
  for (let round = 0; round < 200; round++) {
    const [text, number] = ['x'.repeat(random.below(40)), random.below(2 ** 31)];
    const bytes = Buffer.concat([attribute.text(3, text), attribute.nest(4, attribute.uint32(5, number))]);
    const found = parseAttributes(bytes);
    expect([found.get(3).toString(), uint32Of(parseAttributes(found.get(4)), 5)]).toEqual([`${text}\0`, number]);
    bytes[random.below(bytes.length)] = random.below(2) * random.below(256);
    expect(parseAttributes(bytes).size).toBeLessThanOrEqual(bytes.length / 4);
  }
});

it("finds the kernel's own family, and gives the error number for one that it lacks", async () => {
  const socket = new NetlinkSocket();
  onTestFinished(() => socket.close());
  await expect(socket.findFamily('no-such-family')).rejects.toMatchObject({ code: 'ENOENT' });
  expect(await socket.findFamily('nlctrl')).toEqual({ id: 16, groups: [expect.any(Number)] });
});
