import { createHash } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { reachablePortals } from '../../src/frontend/iscsi/session-table.js';
import { bytes, read, REPORT_LUNS, TEST_UNIT_READY } from '../scsi/cdb.js';
import { MemoryDevice } from '../support/memory-device.js';
import { HOST, Initiator, keysText, logIn, NONE, pairsOf, serve, TARGET } from './initiator.js';

const NAMES = { InitiatorName: HOST, TargetName: TARGET };
const DISCOVERY = { SessionType: 'Discovery', TargetName: undefined };
const chap = {
  initiator: { user: 'host', secret: 'secret-of-host' },
  target: { user: 'array', secret: 'secret-of-target' },
};

const connectTo = async (options) => Initiator.connect((await serve(options)).address);
const proof = (hash, id, secret, challenge) =>
  createHash(hash)
    .update(Buffer.of(id))
    .update(secret)
    .update(Buffer.from(challenge.slice(2), 'hex'))
    .digest();

async function expectRefusal(initiator, reply, status) {
  expect((await reply).status.toString(16)).toBe(status.toString(16));
  expect(await initiator.next()).toBeUndefined();
}

async function sendTargets(initiator, value) {
  const parts = [];
  let words = { 20: NONE };
  for (let data = keysText({ SendTargets: value }); ; data = undefined) {
    initiator.request({ opcode: 0x04, words, data });
    const reply = await initiator.next();
    parts.push(reply.data);
    if (reply.flags & 0x80) return { pairs: pairsOf(Buffer.concat(parts)), sizes: parts.map(({ length }) => length) };
    words = { 16: reply.tag, 20: reply.word(20) };
  }
}

describe('negotiation', () => {
  it('answers each key by its own rule', async () => {
    const reply = await (
      await connectTo()
    ).login({
      HeaderDigest: 'MD5,CRC32C,None',
      DataDigest: 'None,CRC32C',
      FirstBurstLength: 1048576,
      MaxBurstLength: '0x8000',
      MaxConnections: 8,
      InitialR2T: 'No',
      ImmediateData: 'Maybe',
      MaxRecvDataSegmentLength: 4096,
      DefaultTime2Wait: 5,
      DefaultTime2Retain: 20,
      MaxOutstandingR2T: 0,
      DataPDUInOrder: 'No',
      ErrorRecoveryLevel: 2,
      OFMarker: 'Yes',
      InitiatorAlias: 'a host',
      'X-com.example.key': 1,
      constructor: 1,
    });
    expect([reply.status, reply.flags, reply.tsih > 0]).toEqual([0, 0x87, true]);
    expect(reply.keys).toEqual({
      TargetPortalGroupTag: '1',
      HeaderDigest: 'CRC32C',
      DataDigest: 'None',
      FirstBurstLength: '32768',
      MaxBurstLength: '32768',
      MaxConnections: '1',
      InitialR2T: 'No',
      ImmediateData: 'Reject',
      MaxRecvDataSegmentLength: '262144',
      DefaultTime2Wait: '5',
      DefaultTime2Retain: '0',
      MaxOutstandingR2T: 'Reject',
      DataPDUInOrder: 'Yes',
      ErrorRecoveryLevel: '0',
      OFMarker: 'No',
      'X-com.example.key': 'NotUnderstood',
      constructor: 'NotUnderstood',
    });
  });

  it('joins text that is continued in the middle of a key, and ignores the case of names', async () => {
    const initiator = await connectTo();
    const text = keysText({ ...NAMES, TargetName: TARGET.toUpperCase() });
    expect(await initiator.loginStep(1, undefined, text.subarray(0, 5), { flags: 0x40 })).toMatchObject({
      status: 0,
      flags: 4,
    });
    expect(await initiator.loginStep(1, 3, text.subarray(5))).toMatchObject({ status: 0, flags: 0x87 });
  });

  it.each([
    ['an unknown target', (host) => host.login({ TargetName: 'iqn.2026-01.invalid.other' }), 0x203],
    ['no initiator name', (host) => host.login({ InitiatorName: undefined }), 0x207],
    ['a name with control characters', (host) => host.login({ InitiatorName: 'iqn.\x1b[2J' }), 0x200],
    ['an unknown session type', (host) => host.login({ SessionType: 'Other' }), 0x209],
    ['a later version', (host) => host.login({}, { words: { 0: 0x43870101 } }), 0x205],
    ['a session that does not exist', (host) => host.login({}, { tsih: 77 }), 0x20a],
    ['text that is not keys', (host) => host.loginStep(1, 3, Buffer.from('hello\0')), 0x200],
    ['a move backwards', (host) => host.loginStep(1, 0, NAMES), 0x200],
    ['a start in the full feature phase', (host) => host.loginStep(3, undefined, NAMES), 0x200],
  ])('refuses %s', async (_, attempt, status) => {
    const initiator = await connectTo();
    await expectRefusal(initiator, attempt(initiator), status);
  });

  it('refuses a second connection for a session, and leaves the first alone', async () => {
    const { address } = await serve();
    const [first, second] = [await Initiator.connect(address), await Initiator.connect(address)];
    const { tsih } = await first.login();
    await expectRefusal(second, second.login({}, { tsih, words: { 20: 1 << 16 } }), 0x206);
    await first.ping();
  });
});

describe('CHAP', () => {
  async function challenged(options = { chap }, algorithms = '5') {
    const { address, logged } = await serve(options);
    const initiator = await Initiator.connect(address);
    const method = await initiator.loginStep(0, 1, { ...NAMES, AuthMethod: 'None,CHAP' });
    expect([method.keys.AuthMethod, method.flags]).toEqual(['CHAP', 0]);
    const { keys } = await initiator.loginStep(0, undefined, { CHAP_A: algorithms });
    const answer = (hash = 'md5', secret = chap.initiator.secret) => ({
      CHAP_N: 'host',
      CHAP_R: `0b${proof(hash, Number(keys.CHAP_I), secret, keys.CHAP_C).toString('base64')}`,
    });
    return { initiator, keys, answer, logged };
  }

  it.each([
    ['5', 'md5'],
    ['6,5', 'sha1'],
    ['9,7,5', 'sha256'],
    ['8', 'sha3-256'],
  ])('proves both sides, offered %s', async (offer, hash) => {
    const { initiator, answer } = await challenged({ chap }, offer);
    const { keys, flags } = await initiator.loginStep(0, 1, {
      ...answer(hash),
      CHAP_I: 7,
      CHAP_C: '0x0123456789abcdef',
    });
    const expected = proof(hash, 7, chap.target.secret, '0x0123456789abcdef').toString('hex');
    expect([flags, keys]).toEqual([0x81, { CHAP_N: 'array', CHAP_R: `0x${expected}` }]);
    expect((await initiator.login()).status).toBe(0);
    expect((await initiator.run(TEST_UNIT_READY)).outcome).toBe('06/29/00');
  });

  it.each([
    ['a wrong secret', ({ answer }) => [0, 1, answer('md5', 'another-secret')]],
    ['a wrong user', ({ answer }) => [0, 1, { ...answer(), CHAP_N: 'guest' }]],
    ['an empty response', () => [0, 1, { CHAP_N: 'host', CHAP_R: '0x' }]],
    ['no response', () => [0, 3, {}]],
    ['its own challenge', ({ answer, keys }) => [0, 1, { ...answer(), CHAP_I: keys.CHAP_I, CHAP_C: keys.CHAP_C }]],
    ['a challenge from one who has not answered', () => [0, undefined, { CHAP_I: 1, CHAP_C: '0x0102' }]],
  ])('refuses %s, and logs no secret', async (_, step) => {
    const state = await challenged();
    await expectRefusal(state.initiator, state.initiator.loginStep(...step(state)), 0x201);
    expect(state.logged.join()).toContain('login failed');
    expect(state.logged.join()).not.toContain('secret-of');
  });

  it.each([
    ['starts in the operational stage', [1, 3, NAMES]],
    ['starts there for discovery', [1, 3, { ...NAMES, ...DISCOVERY }]],
    ['names no method', [0, 3, NAMES]],
    ['offers only None', [0, 3, { ...NAMES, AuthMethod: 'None' }]],
    ['answers before it is challenged', [0, 3, { ...NAMES, CHAP_N: 'host', CHAP_R: '0x00' }]],
  ])('refuses a login that %s', async (_, step) => {
    const initiator = await connectTo({ chap });
    await expectRefusal(initiator, initiator.loginStep(...step), 0x201);
  });

  it('refuses a jump to the next stage, and a command, in mid-exchange', async () => {
    const jumping = (await challenged()).initiator;
    await expectRefusal(jumping, jumping.login(), 0x200);
    const { initiator } = await challenged();
    initiator.command(read(0, 1), { reads: 512 });
    expect((await initiator.next()).header.readUInt16BE(36)).toBe(0x20b);
  });

  it('refuses a change of name after authentication', async () => {
    const { initiator, answer } = await challenged();
    await initiator.loginStep(0, 1, answer());
    await expectRefusal(initiator, initiator.login({ InitiatorName: `${HOST}2` }), 0x200);
  });

  it('refuses mutual CHAP when the target has no secret of its own', async () => {
    const { initiator, answer } = await challenged({ chap: { initiator: chap.initiator } });
    await expectRefusal(initiator, initiator.loginStep(0, 1, { ...answer(), CHAP_I: 1, CHAP_C: '0x01' }), 0x201);
  });
});

describe('the allow list', () => {
  const options = () => ({
    devices: { first: new MemoryDevice(2 ** 20), second: new MemoryDevice(2 ** 20) },
    allow: new Map([['second', [HOST.toUpperCase()]]]),
  });

  it('shows an initiator its own volumes only', async () => {
    const initiator = await logIn((await serve(options())).address);
    expect((await initiator.run(REPORT_LUNS, { reads: 4096 })).data).toEqual(
      bytes([4, 8], [4, 0], '0001 000000000000'),
    );
    expect((await initiator.run(read(0, 1), { reads: 512 })).outcome).toBe('05/25/00');
    expect(await initiator.manage(5)).toBe(2);
  });

  it('refuses an unlisted initiator, and hides the target from it', async () => {
    const { address } = await serve(options());
    const [stranger, curious] = [await Initiator.connect(address), await Initiator.connect(address)];
    await expectRefusal(stranger, stranger.login({ InitiatorName: `${HOST}2` }), 0x202);
    await curious.login({ ...DISCOVERY, InitiatorName: `${HOST}2` });
    expect((await sendTargets(curious, 'All')).pairs).toEqual([]);
  });
});

describe('discovery', () => {
  it('lists every portal, in as many PDUs as it takes', async () => {
    const { server, address } = await serve({ addresses: Array(20).fill({ host: '127.0.0.1', port: 0 }) });
    const initiator = await Initiator.connect(address);
    await initiator.login({ ...DISCOVERY, MaxRecvDataSegmentLength: 512 });
    const { pairs, sizes } = await sendTargets(initiator, 'All');
    expect(pairs).toEqual([
      `TargetName=${TARGET}`,
      ...server.addresses.map(({ port }) => `TargetAddress=127.0.0.1:${port},1`),
    ]);
    expect([sizes.length, sizes[0]]).toEqual([2, 512]);
  });

  it('gives no access to volumes', async () => {
    const initiator = await connectTo();
    await initiator.login(DISCOVERY);
    initiator.command(read(0, 1), { reads: 512 });
    expect((await initiator.next()).opcode).toBe(0x3f);
  });

  it('names only addresses that the initiator can use', () => {
    const portals = [
      { host: '127.0.0.1', port: 1 },
      { host: '0.0.0.0', port: 2 },
      { host: '::', port: 3 },
    ];
    expect(reachablePortals(portals, '::ffff:192.0.2.1')).toEqual(['192.0.2.1:2', '192.0.2.1:3']);
    expect(reachablePortals(portals, '2001:db8::1')).toEqual(['[2001:db8::1]:3']);
    expect(reachablePortals(portals, '127.0.0.1')).toEqual(['127.0.0.1:1', '127.0.0.1:2', '127.0.0.1:3']);
  });
});

describe('limits', () => {
  it('close a connection that does not log in', async () => {
    expect(await (await connectTo({ loginTimeoutMs: 50 })).next()).toBeUndefined();
  });

  it('close one connection too many, and keep the others', async () => {
    const { address } = await serve({ maxConnections: 1 });
    const first = await logIn(address);
    expect(await (await Initiator.connect(address)).next()).toBeUndefined();
    await first.ping();
  });

  it('refuse endless login text', async () => {
    const initiator = await connectTo();
    const step = () => initiator.loginStep(1, undefined, Buffer.alloc(8192, 'x'), { flags: 0x40 });
    for (let sent = 0; sent < 8; sent++) expect((await step()).status).toBe(0);
    await expectRefusal(initiator, step(), 0x200);
  });

  it('ping a silent initiator, keep it if it answers, and close it if not', async () => {
    const initiator = await connectTo({ silenceTimeoutMs: 1000 });
    await initiator.login();
    const ping = await initiator.next();
    expect([ping.opcode, ping.tag, ping.word(20) === NONE]).toEqual([0x20, NONE, false]);
    initiator.send({ opcode: 0x40, words: { 16: NONE, 20: ping.word(20) } });
    expect((await initiator.next()).word(24)).toBe(ping.word(24));
    expect(await initiator.next()).toBeUndefined();
  });
});
