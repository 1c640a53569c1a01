import { setImmediate } from 'node:timers/promises';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { BlockError } from '../../src/base/errors.js';
import { blocksOf, bytes, read, stall, TEST_UNIT_READY, write } from './cdb.js';
import { Host, setUp } from './host.js';

const [REGISTER, RESERVE, RELEASE, CLEAR, PREEMPT, PREEMPT_AND_ABORT, REGISTER_ANYWAY] = [0, 1, 2, 3, 4, 5, 6];
const [WRITE_EXCLUSIVE, EXCLUSIVE, REGISTRANTS_ONLY, ALL_REGISTRANTS] = [1, 3, 5, 7];
const [RESERVE_6, RELEASE_6] = [bytes('16 00000000 00'), bytes('17 00000000 00')];

const out = (host, action, { key = 0, other = 0, type = 0, persist = false }) =>
  host.outcome(
    bytes('5f', action, type, '0000', [4, 24], 0),
    bytes([8, key], [8, other], '00000000', Number(persist), '000000'),
  );
const ask = (host, action) => host.data(bytes('5e', action, '0000000000 ffff 00'));
const tryWrite = (host) => host.outcome(write(0, 1), blocksOf(1));

async function state(host) {
  const [keys, reservation] = [await ask(host, 0), await ask(host, 1)];
  return {
    keys: Array.from({ length: keys.readUInt32BE(4) / 8 }, (_, index) => keys.readUInt32BE(12 + 8 * index)),
    held: reservation.length > 8 ? { key: reservation.readUInt32BE(12), type: reservation[21] } : undefined,
  };
}

/** `a` and `b` are registered with keys 0xa and 0xb, and `a` holds the reservation. */
async function reserved(type, persist = false) {
  const rig = await setUp();
  await out(rig.a, REGISTER, { other: 0xa, persist });
  await out(rig.b, REGISTER_ANYWAY, { other: 0xb, persist });
  expect(await out(rig.a, RESERVE, { key: 0xa, type })).toBe('good');
  return rig;
}

describe('persistent reservations', () => {
  it('carry a Windows cluster through registration, defence and takeover', async () => {
    const { a, b, c } = await reserved(REGISTRANTS_ONLY);
    const type = REGISTRANTS_ONLY;
    expect(await state(b)).toEqual({ keys: [0xa, 0xb], held: { key: 0xa, type } });
    expect(await out(b, RESERVE, { key: 0xb, type })).toBe('conflict');
    expect([await tryWrite(b), await tryWrite(c), await c.outcome(read(0, 1))]).toEqual(['good', 'conflict', 'good']);

    // The owner defends the disk by removing the challenger's key.
    expect(await out(a, PREEMPT, { key: 0xa, other: 0xb, type })).toBe('good');
    expect(await b.attentions()).toEqual(['06/2a/05']);
    expect([await tryWrite(b), await out(b, PREEMPT, { key: 0xb, other: 0xa, type })]).toEqual([
      'conflict',
      'conflict',
    ]);

    // The next time it does not, and loses it.
    await out(b, REGISTER_ANYWAY, { other: 0xb });
    expect(await out(b, PREEMPT, { key: 0xb, other: 0xa, type })).toBe('good');
    expect(await a.attentions()).toEqual(['06/2a/05']);
    expect(await state(a)).toEqual({ keys: [0xb], held: { key: 0xb, type } });
    expect([await tryWrite(a), await a.outcome(TEST_UNIT_READY)]).toEqual(['conflict', 'good']);
    expect((await ask(a, 0)).readUInt32BE(0)).toBe(5);
  });

  it("abort the loser's writes, and answer only when the device is done with them", async () => {
    const { a, b, device } = await reserved(REGISTRANTS_ONLY);
    const gate = stall(device, ({ kind }) => kind === 'write');
    const [begun, queued] = [a.outcome(write(0, 1), blocksOf(1)), a.outcome(write(0, 1), blocksOf(2))];
    let fenced = false;
    const fencing = out(b, PREEMPT_AND_ABORT, { key: 0xb, other: 0xa, type: EXCLUSIVE }).finally(() => (fenced = true));
    expect([await begun, await queued]).toEqual(['aborted', 'aborted']);
    await setImmediate();
    expect(fenced).toBe(false);
    gate.release();
    expect(await fencing).toBe('good');
    expect(await b.data(read(0, 1))).toEqual(blocksOf(1));
  });

  it.each([
    ['its session is lost', ({ a, target }) => target.disconnect(a.nexus)],
    ['it has aborted them itself', ({ a }) => a.nexus.abortTasks([0], false)],
  ])("wait for the loser's writes also when %s", async (_, giveUp) => {
    const rig = await reserved(REGISTRANTS_ONLY);
    const gate = stall(rig.device, ({ kind }) => kind === 'write');
    void tryWrite(rig.a);
    giveUp(rig);
    const fencing = out(rig.b, PREEMPT_AND_ABORT, { key: 0xb, other: 0xa, type: EXCLUSIVE });
    expect(await Promise.race([fencing, setImmediate('waiting')])).toBe('waiting');
    gate.release();
    expect(await fencing).toBe('good');
  });

  it("wait neither for the loser's reads nor for the aborted writes of others", async () => {
    const { a, b, device } = await reserved(REGISTRANTS_ONLY);
    stall(device, () => true);
    void a.send(read(8, 1));
    b.nexus.abort(b.send(write(0, 1), blocksOf(1)).task);
    const fencing = out(b, PREEMPT_AND_ABORT, { key: 0xb, other: 0xa, type: EXCLUSIVE });
    expect(await Promise.race([fencing, setImmediate('waiting')])).toBe('good');
  });

  it('name each registrant in the full status', async () => {
    const { c } = await reserved(WRITE_EXCLUSIVE);
    const status = await ask(c, 3);
    const first = status.subarray(8, 32 + status.readUInt32BE(28));
    expect([first[7], first[12], first[13], first[24]]).toEqual([0xa, 1, WRITE_EXCLUSIVE, 0x45]);
    expect(first.toString('utf8', 28).replace(/\0+$/, '')).toBe('iqn.2026-01.invalid.test:a,i,0x000000000001');
    expect(status[8 + first.length + 12]).toBe(0);
  });

  it('tell the remaining registrants of a release, a change of type and a clear', async () => {
    const { a, b, c } = await reserved(REGISTRANTS_ONLY);
    expect(await out(a, RELEASE, { key: 0xa, type: EXCLUSIVE })).toBe('05/26/04');
    await out(a, PREEMPT, { key: 0xa, other: 0xa, type: ALL_REGISTRANTS });
    expect(await b.attentions()).toEqual(['06/2a/04']);
    await out(b, RELEASE, { key: 0xb, type: ALL_REGISTRANTS });
    expect(await a.attentions()).toEqual(['06/2a/04']);
    await out(a, CLEAR, { key: 0xa });
    expect([await a.attentions(), await b.attentions(), await c.attentions()]).toEqual([[], ['06/2a/03'], []]);
  });

  it('outlast a lost connection and a reset', async () => {
    const { a, b, target } = await reserved(EXCLUSIVE);
    target.disconnect(a.nexus);
    target.reset(b.nexus.visibleUnits(), b.nexus);
    const again = new Host(target, a.nexus.port.name);
    await Promise.all([again.attentions(), b.attentions()]);
    expect([await tryWrite(again), await b.outcome(read(0, 1))]).toEqual(['good', 'conflict']);
  });

  it('outlast a restart exactly while APTPL is set', async () => {
    const { exports } = await reserved(EXCLUSIVE, true);
    const second = await setUp({ exports });
    expect(await state(second.c)).toEqual({ keys: [0xa, 0xb], held: { key: 0xa, type: EXCLUSIVE } });
    expect([await tryWrite(second.a), await tryWrite(second.b)]).toEqual(['good', 'conflict']);
    await out(second.a, REGISTER, { key: 0xa, other: 0xa, persist: false });
    expect(await state((await setUp({ exports })).a)).toEqual({ keys: [], held: undefined });
  });

  it('change nothing if the record cannot be stored', async () => {
    const { a, b, exports } = await reserved(EXCLUSIVE, true);
    exports.exports[0].state.save = () => Promise.reject(new BlockError('EIO', 'injected'));
    expect(await out(b, PREEMPT, { key: 0xb, other: 0xa, type: EXCLUSIVE })).toBe('03/0c/00');
    expect(await tryWrite(a)).toBe('good');
  });

  it('let only one of two simultaneous pre-emptions win', async () => {
    const { a, b } = await reserved(EXCLUSIVE, true);
    const type = EXCLUSIVE;
    const both = [out(b, PREEMPT, { key: 0xb, other: 0xa, type }), out(a, PREEMPT, { key: 0xa, other: 0xb, type })];
    expect(await Promise.all(both)).toEqual(['good', 'conflict']);
  });

  it('refuse a 65th registration', async () => {
    const { target } = await setUp();
    const outcomes = [];
    for (let index = 1; index <= 65; index++) {
      const host = new Host(target, `host${index}`);
      await host.attentions();
      outcomes.push(await out(host, REGISTER, { other: index }));
    }
    expect(outcomes).toEqual([...Array(64).fill('good'), '05/55/04']);
  });

  it('always have a registered holder, and admit the writers that they report', async () => {
    const step = fc.record({
      who: fc.nat(2),
      action: fc.nat(6),
      other: fc.nat(3),
      type: fc.constantFrom(1, 3, 5, 6, 7, 8),
    });
    const property = fc.asyncProperty(fc.array(step, { minLength: 15, maxLength: 30 }), async (steps) => {
      const { a, b, c } = await setUp();
      const hosts = [a, b, c];
      for (const { who, action, other, type } of steps) {
        const registering = action === REGISTER || action === REGISTER_ANYWAY;
        await out(hosts[who], action, { key: who + 1, other: registering && other > 0 ? who + 1 : other, type });
        for (const host of hosts) await host.attentions();
        const { keys, held } = await state(a);
        if (held) expect(held.type >= 7 ? keys.length > 0 && held.key === 0 : keys.includes(held.key)).toBe(true);
        for (const [index, host] of hosts.entries()) {
          const admitted = !held || (held.type >= 5 ? keys.includes(index + 1) : held.key === index + 1);
          expect(await tryWrite(host)).toBe(admitted ? 'good' : 'conflict');
        }
      }
    });
    await fc.assert(property, { seed: 6, numRuns: 60 });
  });
});

describe('RESERVE and RELEASE', () => {
  it('keep others out until the holder lets go or is lost', async () => {
    const { a, b, target } = await setUp();
    expect(await Promise.all([a.outcome(RESERVE_6), b.outcome(RESERVE_6)])).toEqual(['good', 'conflict']);
    expect([await b.outcome(RELEASE_6), await b.outcome(read(0, 1))]).toEqual(['good', 'conflict']);
    expect(await out(a, REGISTER, { other: 1 })).toBe('conflict');
    target.disconnect(a.nexus);
    expect(await tryWrite(b)).toBe('good');
  });

  it('give way to persistent reservations', async () => {
    const { a, b, c } = await reserved(REGISTRANTS_ONLY);
    expect([await a.outcome(RESERVE_6), await c.outcome(RESERVE_6)]).toEqual(['good', 'conflict']);
    expect(await tryWrite(b)).toBe('good');
  });
});
