import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { ReplyParser } from '../../src/backing/nbd/reply-parser.js';
import { ProtocolError } from '../../src/net/nbd/wire.js';
import { Random } from '../../src/base/random.js';
import { BufferPool } from '../../src/base/buffer-pool.js';
import { Inbox } from '../../src/net/inbox.js';
import { Outbox } from '../../src/net/outbox.js';
import { Admission } from '../../src/frontend/nbd/admission.js';
import { Negotiation } from '../../src/frontend/nbd/negotiation.js';
import { Transmission } from '../../src/frontend/nbd/transmission.js';
import { WriteHistory, WriteOrder } from '../../src/frontend/nbd/write-order.js';
import { exportTable, MemoryDevice } from '../support/memory-device.js';
import {
  be,
  BLOCK_STATUS,
  DISC,
  FLUSH,
  go,
  KIB,
  MIB,
  option,
  READ,
  request,
  selectAllocation,
  TRIM,
  write,
} from './raw-client.js';

/** For a longer search: NBD_FUZZ_RUNS=200000. */
const FUZZ_RUNS = Number(process.env.NBD_FUZZ_RUNS ?? 1500);
const pool = new BufferPool();

function feed(inbox, chunks, parse) {
  for (const chunk of chunks) {
    for (let used = 0; used < chunk.length;) {
      const count = inbox.push(chunk.subarray(used));
      if (count === 0) throw new Error('the parser is stuck');
      used += count;
      if (parse()) return;
    }
  }
}

const ADMISSION = new Admission({ addresses: [] });

/** All that the server says to a stream that comes in these chunks. */
function converse(chunks) {
  const [inbox, outbox] = [new Inbox(), new Outbox(pool)];
  const exports = exportTable({ disk: new MemoryDevice(MIB) });
  const options = { exports, admission: ADMISSION, hasRoom: () => true };
  const negotiation = new Negotiation(inbox, outbox, options, { client: { peer: { names: [] } }, onRefused() {} });
  let transmission, failure;
  try {
    feed(inbox, chunks, () => {
      const step = transmission ? undefined : negotiation.advance();
      if (typeof step === 'object') {
        transmission = new Transmission(inbox, outbox, pool, step, new WriteOrder(new WriteHistory()), {
          admit: () => true,
          onAnswered() {},
          onMisaligned() {},
        });
      }
      return step === 'abort' || transmission?.advance() === 'disconnect';
    });
  } catch (error) {
    if (!(error instanceof ProtocolError)) throw error;
    failure = error.message;
  }
  const batch = outbox.takeBatch();
  const said = Buffer.concat(batch.pieces);
  transmission?.abandonInput();
  outbox.releaseWhenSent(outbox.bytes);
  outbox.sent(batch);
  return { said, failure, heldBytes: transmission?.heldBytes ?? 0 };
}

function cut(stream, random, longest) {
  const chunks = [];
  for (let at = 0; at < stream.length; at += chunks.at(-1).length) {
    chunks.push(stream.subarray(at, at + 1 + random.below(longest)));
  }
  return chunks;
}

function mutate(stream, random) {
  const bytes = Buffer.from(stream);
  for (let left = 1 + random.below(4); left > 0; left--) {
    const at = random.below(bytes.length - 4);
    if (random.chance(0.2)) bytes.copyWithin(at, random.below(bytes.length));
    else if (random.chance(0.3)) bytes.writeUInt32BE(random.pick([0, 1, 512, 2 ** 31, 2 ** 32 - 1]), at);
    else bytes[at] ^= 1 << random.below(8);
  }
  return bytes;
}

describe("the server's framing", () => {
  const sector = Buffer.alloc(512, 'framing');
  const handshake = [be(4, 3), option(3), option(8), selectAllocation(), option(42, be(2, 1)), go('disk')];
  const others = [request(FLUSH), request(TRIM, 0, 512), request(BLOCK_STATUS, 0, 4096), request(READ, MIB, 512)];
  const stream = Buffer.concat([...handshake, write(512, sector), request(READ, 512, 512), ...others, request(DISC)]);

  it('says the same wherever the stream is split', () => {
    const whole = converse([stream]);
    expect(whole.failure).toBeUndefined();
    expect(whole.said.includes(sector)).toBe(true);
    for (let at = 1; at < stream.length; at++) {
      expect(converse([stream.subarray(0, at), stream.subarray(at)]).said.equals(whole.said), `at ${at}`).toBe(true);
    }
    expect(converse(cut(stream, new Random(1), 1))).toEqual(whole);
  });

  it('returns what was written, for payloads of any size in chunks of any size', () => {
    const sizes = fc.array(fc.oneof(fc.integer({ min: 1, max: 40 }), fc.integer({ min: 1, max: 1024 })), {
      maxLength: 8,
    });
    const property = fc.property(sizes, fc.constantFrom(999, 40 * KIB, MIB), (sectors, longest) => {
      const payloads = sectors.map((count, index) => Buffer.alloc(512 * count, `payload ${index}, `));
      const requests = payloads.flatMap((data) => [write(0, data), request(READ, 0, data.length)]);
      const { said } = converse(cut(Buffer.concat([be(4, 3), option(1), ...requests]), new Random(longest), longest));
      const done = Buffer.concat([be(4, 0x67446698), be(4, 0), be(8, 1)]);
      return said.subarray(28).equals(Buffer.concat(payloads.flatMap((data) => [done, done, data])));
    });
    fc.assert(property, { seed: 1, numRuns: 40 });
  });

  it('meets a damaged stream with replies or a protocol error, and keeps no memory', () => {
    const failures = new Set();
    for (let seed = 0; seed < FUZZ_RUNS; seed++) {
      const random = new Random(seed);
      const damaged = mutate(stream, random);
      const [whole, split] = [converse([damaged]), converse(cut(damaged, random, 64))];
      expect([split.said.equals(whole.said), split.failure, split.heldBytes], `seed ${seed}`).toEqual([
        true,
        whole.failure,
        0,
      ]);
      failures.add(whole.failure?.replace(/\d+/g, 'N'));
    }
    expect(failures.size).toBeGreaterThanOrEqual(5);
  });
});

describe("the client's framing", () => {
  function chunk(cookie, done, type, ...parts) {
    const data = Buffer.concat(parts);
    return Buffer.concat([be(4, 0x668e33ef), be(2, done), be(2, type), be(8, cookie), be(4, data.length), data]);
  }

  function listen(chunks) {
    const [inbox, parser, settled] = [new Inbox(), new ReplyParser(), []];
    const requests = [{ into: Buffer.alloc(8, '?') }, { into: Buffer.alloc(8, '?') }, { extents: [] }, {}];
    for (const [cookie, fields] of requests.entries()) {
      const awaited = { offsetBytes: 512, covered: [], errno: 0, message: '', ...fields };
      awaited.settle = () =>
        settled.push(awaited.errno ? awaited.message : (fields.into?.toString() ?? fields.extents));
      parser.awaited.set(cookie, awaited);
    }
    feed(inbox, chunks, () => parser.parse(inbox));
    return settled;
  }

  const stream = Buffer.concat([
    chunk(0, 0, 1, be(8, 516), Buffer.from('tail')),
    Buffer.concat([be(4, 0x67446698), be(4, 0), be(8, 1), Buffer.from('a simple')]),
    chunk(2, 1, 5, be(4, 1), be(4, 4096), be(4, 3)),
    chunk(0, 0, 2, be(8, 512), be(4, 4)),
    chunk(3, 1, 2 ** 15 + 2, be(4, 5), be(2, 4), Buffer.from('bad\x1b'), be(8, 512)),
    chunk(0, 1, 0),
  ]);

  it('puts interleaved chunks together wherever the stream is split', () => {
    const expected = ['a simple', [{ lengthBytes: 4096, hole: true, zero: true }], 'bad?', '\0\0\0\0tail'];
    for (let at = 0; at < stream.length; at++) {
      expect(listen([stream.subarray(0, at), stream.subarray(at)])).toEqual(expected);
    }
  });

  it('takes no read as done that has a gap or an overlap', () => {
    const half = (done) => chunk(0, done, 1, be(8, 512), Buffer.from('half'));
    expect(() => listen([half(1)])).toThrow('gaps or overlaps');
    expect(() => listen([half(0), half(1)])).toThrow('gaps or overlaps');
  });

  it('meets a damaged stream with a protocol error, never with bytes left over in a buffer', () => {
    for (let seed = 0; seed < FUZZ_RUNS; seed++) {
      const random = new Random(seed);
      let settled = [];
      try {
        settled = listen(cut(mutate(stream, random), random, 64));
      } catch (error) {
        expect(error, `seed ${seed}`).toBeInstanceOf(ProtocolError);
      }
      expect(
        settled.filter((read) => read?.length === 8 && read.includes('???')),
        `seed ${seed}`,
      ).toEqual([]);
    }
  });
});
