import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Inbox } from '../../src/net/inbox.js';
import { PduReader } from '../../src/frontend/iscsi/pdu-reader.js';
import { ProtocolError } from '../../src/frontend/iscsi/pdu.js';
import { bytes } from '../scsi/cdb.js';
import { encodePdu } from './initiator.js';

const BOTH = { headerDigest: true, dataDigest: true };
const DIGESTS = [{}, { headerDigest: true }, { dataDigest: true }, BOTH];

function parse(chunks, digests) {
  const inbox = new Inbox();
  const reader = Object.assign(new PduReader(inbox), { digests, maxDataBytes: 2 ** 18 });
  const found = [];
  const sink = {
    bufferFor: (header) => Buffer.alloc(header.dataBytes),
    onPdu: (header, data, intact) =>
      found.push(`${header.opcode} ${header.taskTag} ${data.toString('base64')} ${intact}`),
  };
  for (const chunk of chunks) {
    for (let used = 0; used < chunk.length;) {
      used += inbox.push(chunk.subarray(used));
      while (reader.next(sink));
    }
  }
  return found;
}

const pdu = (tag, dataBytes, extraBytes = 0) => ({
  opcode: tag % 7,
  words: { 16: tag },
  extra: Buffer.alloc(extraBytes, 0xaa),
  data: Buffer.alloc(dataBytes, `pdu ${tag}`),
});
const streamOf = (pdus, digests) => Buffer.concat(pdus.map((each) => encodePdu(each, digests)));
const expected = (pdus) =>
  pdus.map(({ opcode, words, data }) => `${opcode} ${words[16]} ${data.toString('base64')} true`);

describe.each(DIGESTS)('with digests %j', (digests) => {
  const pdus = [pdu(1, 0), pdu(2, 1), pdu(3, 6, 8), pdu(4, 0, 4), pdu(5, 7), pdu(6, 64), pdu(7, 0)];
  const stream = streamOf(pdus, digests);

  it('reads a stream that is split at any byte, or at all', () => {
    for (let at = 0; at <= stream.length; at++) {
      expect(parse([stream.subarray(0, at), stream.subarray(at)], digests)).toEqual(expected(pdus));
    }
    expect(
      parse(
        [...stream].map((byte) => Buffer.of(byte)),
        digests,
      ),
    ).toEqual(expected(pdus));
  });

  it('reads PDUs of any size from chunks of any size', () => {
    const size = fc.oneof(fc.nat(100), fc.nat(2 ** 18));
    const property = fc.property(
      fc.array(fc.tuple(size, fc.nat(255)), { maxLength: 4 }),
      fc.array(size),
      (shapes, cuts) => {
        const sent = shapes.map(([dataBytes, words], tag) => pdu(tag, dataBytes, 4 * words));
        let rest = streamOf(sent, digests);
        const chunks = cuts.map((length) => [rest.subarray(0, length), (rest = rest.subarray(length))][0]);
        expect(parse([...chunks, rest], digests)).toEqual(expected(sent));
      },
    );
    fc.assert(property, { seed: 6, numRuns: 30 });
  });

  it('meets noise with nothing worse than a protocol error', () => {
    const damage = fc.array(fc.tuple(fc.nat(stream.length - 1), fc.nat(255)), { minLength: 1 });
    const property = fc.property(damage, fc.uint8Array({ maxLength: 200 }), (changes, tail) => {
      const noisy = Buffer.concat([stream, tail]);
      for (const [at, value] of changes) noisy[at] = value;
      const attempt = (chunks) => {
        try {
          return parse(chunks, digests);
        } catch (error) {
          expect(error).toBeInstanceOf(ProtocolError);
          return error.message;
        }
      };
      expect(attempt([noisy.subarray(0, changes[0][0]), noisy.subarray(changes[0][0])])).toEqual(attempt([noisy]));
    });
    fc.assert(property, { seed: 6, numRuns: 200 });
  });
});

it("takes the digest of RFC 7143's example of a READ (10)", () => {
  const header = bytes(
    '01c00000 00000000 00000000 00000000 14000000 00000400 00000014 00000018 28000000 00000000 02000000 00000000',
  );
  expect(parse([header, bytes('563a96d9')], BOTH)).toHaveLength(1);
});

it('passes no PDU with a flipped bit as intact', () => {
  const stream = Buffer.concat([streamOf([pdu(1, 5, 4)], BOTH), Buffer.alloc(2048)]);
  for (let bit = 0; bit < 8 * (stream.length - 2048); bit++) {
    const damaged = Buffer.from(stream);
    damaged[bit >> 3] ^= 1 << (bit & 7);
    if (bit >> 3 < 56) expect(() => parse([damaged], BOTH)).toThrow('header digest');
    else expect(parse([damaged.subarray(0, -2048)], BOTH)[0]).toMatch(/false$/);
  }
});

it('refuses an overlong segment from its header alone', () => {
  expect(() => parse([encodePdu(pdu(1, 2 ** 18 + 1)).subarray(0, 48)], {})).toThrow('over the limit');
});
