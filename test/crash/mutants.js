// The rules that keep data safe, each as the method that carries it out, and what to put in its place to break it.
// `plan` steers the simulator to where that shows soonest.
import { loadModule } from './kit.js';

const hot = { profile: 'hot' };
const direct = { profile: 'direct' };
const operator = { profile: 'operator' };
const arrayFaults = { profile: 'array faults' };
const faultsAround = {
  ...arrayFaults,
  clients: 8,
  volumes: 1,
  settings: { mode: 'write-around', 'write-timeout': '5s' },
};
const store = { profile: 'store' };
const only = (...mix) => ({ ...store, mix, pages: 6, slots: 64, flushChance: 0.02, writesBack: true });
const shortLives = {
  ...store,
  mix: ['put'],
  slots: 8,
  pages: 3,
  flushChance: 0.3,
  lifetimes: [30],
  imagineChance: 1,
  converts: false,
  writesBack: false,
  media: 'mapped file',
  ending: 'power',
};
const listing = ['keepClean', 'recordClean'];
const converting = { ...store, converts: true, slots: 300, requests: 0 };
const cleanOnDevice = { dramPages: 1, slots: 40, pages: 12, settings: { mode: 'write-through', obp: 'off' } };
const unidentified = { identified: false };

const nothing = () => async () => undefined;
const always = (value) => () => () => value;

/** The module that exports each owner of a rule. */
export const OWNERS = {
  Anchors: 'store/format/anchor',
  Journal: 'store/journal/journal',
  Conversion: 'store/convert/conversion',
  Retirement: 'store/space/retirement',
  CleanSet: 'store/pages/clean-set',
  Compactor: 'store/pages/compactor',
  SlotStore: 'store/pages/slot-store',
  Recovery: 'store/space/recovery',
  RecordStore: 'store/format/record-store',
  FORMAT_STEPS: 'store/format/format',
  SlotVolume: 'store/pages/slot-volume',
  Engine: 'engine/engine',
  ArrayPort: 'engine/array/array-port',
  Batch: 'engine/array/batch',
  WriteBack: 'engine/array/write-back',
  ZeroPass: 'engine/array/zeroes',
  CleanPages: 'engine/memory/clean-pages',
  Ownership: 'engine/ownership/ownership',
  Witnesses: 'engine/ownership/witnesses',
  DirectWriter: 'engine/requests/direct-writer',
  Fetcher: 'engine/requests/fetcher',
  VolumeDevice: 'engine/requests/volume-device',
  Writer: 'engine/requests/writer',
  StoredExportState: 'engine/volumes/service',
  VolumeSet: 'engine/volumes/volume-set',
};

/** By name: `[method, plan, break]`. `break` gets the real method and gives the faulty one; by default it does nothing. */
export const RULES = {
  "a flush's commit": ['Journal.commitDevice', hot],
  'records before anchors: the commit of the records': ['Journal.commitRecords', store],
  'records before anchors: the commit of the anchors': ['Journal.commitAnchors', store],
  "recovery's commit of what it read": [
    'Recovery.commitWhatWasRead',
    {
      ...only('put'),
      media: 'mapped file',
      slots: 128,
      flushChance: 0.3,
      ending: 'kill',
      lifetimes: [60],
      imagineChance: 1,
    },
  ],
  "recovery's commit before the mark": ['Recovery.commitBeforeMark', shortLives],
  "recovery's commit of the anchors": ['Recovery.commitAnchors', shortLives],
  "a conversion's commit of what it read": [
    'Conversion.commitWhatWasRead',
    { ...converting, ending: 'kill', media: 'pmem', imagineChance: 1 },
  ],
  "a conversion's commit before the version": ['Conversion.commitBeforeVersion', converting],
  'the version rises before a header is overwritten': ['Conversion.raiseVersion', converting],
  "a conversion's commit of its blocks": ['Conversion.commitBlocks', converting],
  "a conversion's commit of its progress": ['Conversion.commitProgress', converting],
  'the array flush after zeroes': ['ZeroPass.flushArray', hot],
  'the commit between the two superblocks': ['RecordStore.commitCopy', hot],
  "format's commit after wiping the superblocks": ['FORMAT_STEPS.commitWipe', { profile: 'format' }],
  "format's commit before the superblocks": ['FORMAT_STEPS.commitBeforeSuperblocks', { profile: 'format' }],
  "a batch's array flush": ['Batch.flushArray', hot],
  'the flush after a write that passes the store by': ['DirectWriter.flushArray', { profile: 'plain' }],
  "the array's part of a host's flush": ['ArrayPort.flushHostWrites', direct],
  'the array flush itself': ['ArrayPort.flushBacking', hot],
  'the array flush at start': ['VolumeSet.flushEarlierWrites', direct],
  "detach's commit": ['SlotVolume.commitRemoval', operator],
  "a new size's commit": ['VolumeSet.commitSize', { ...operator, requests: 2, operations: ['grow'] }],
  "set's commit": ['Engine.commitSettings', operator],
  "the commit of a front end's state": ['StoredExportState.commitState', operator],
  'the commit of witnesses': ['Ownership.commitWitnesses', hot],
  'the commit of a generation before its claim': ['Ownership.commitGeneration', hot],
  'the commit that says "held"': ['Ownership.commitHeld', { profile: 'bare', ...unidentified }],
  'the claim on the host': ['Ownership.writeClaim', { profile: 'old copy' }],

  'recovery first: a lone anchor is copied, not renewed': [
    'Anchors.double',
    { ...shortLives, media: 'pmem', lifetimes: [20] },
    () =>
      function () {
        return this.write(this.current);
      },
  ],
  'answers in order': ['Journal.firstWithoutData', { ...store, media: 'drive 512', clients: 8 }, always(Infinity)],
  'rings take turns: one write at a time to each': [
    'Journal.pump',
    { ...store, media: 'drive 512', clients: 8 },
    (real) =>
      function () {
        if (this.sent < Math.min(this.wanted, this.limit)) this.rings[this.turn].busy = false;
        real.call(this);
      },
  ],
  'records before anchors: both rings have them': [
    'Journal.writeTwice',
    store,
    () =>
      async function () {
        await this.write();
      },
  ],
  'the tail stays a whole lap behind': [
    'Journal.tailFor',
    { ...store, slots: 64 },
    () =>
      function (mark) {
        return this.checkpoint.milestones.lastUpTo(mark);
      },
  ],
  'the checkpoint restates zeroes': ['SlotStore.restateZeroes', store],
  'reuse when safe': ['Retirement.isSafe', store, always(true)],
  'a move loses to a newer write': [
    'Compactor.isUnchanged',
    { ...only('put'), media: 'drive 512', slots: 64, pages: 24, clients: 8, writesBack: false },
    always(true),
  ],
  'flushed before listed': ['CleanSet.flushFirst', only(...listing, 'writeAround')],
  "flushed before listed: the array's part": ['ArrayPort.noteUnflushedChange', { ...direct, ...cleanOnDevice }],
  'flushed before listed: not while the array changes': [
    'CleanSet.isChanging',
    { ...only(...listing, 'writeAround'), clients: 8 },
    always(false),
  ],
  'revoked before changed: around the store': ['CleanSet.revokeFirst', store],
  'revoked before changed: by write-back': [
    'SlotVolume.revokeBeforePages',
    { ...only(...listing, 'put'), slowCommits: true },
  ],
  'revoked before changed: by zeroes': ['SlotVolume.revokeBeforeZeroes', only(...listing, 'putZeroes')],
  'revoked before changed: pages that were evicted': [
    'SlotStore.invalidate',
    only(...listing, 'invalidate', 'writeAround'),
    (real) =>
      function (key) {
        const log = this.volumes.find(({ firstKey }) => key >= firstKey && key - firstKey < 2 ** 20).log;
        log.noteRevoked = () => undefined;
        real.call(this, key);
        delete log.noteRevoked;
      },
  ],
  'zeroes first': ['SlotVolume.liesOverZeroes', store, always(false)],
  'the array changes again only once its zeroes are known to be written': [
    'SlotVolume.holdBackChanges',
    only('putZeroes', 'writeAround', 'writeAround'),
  ],
  'a drain writes the zeroes that overtook its pages': [
    'WriteBack.writeZeroesThatOvertook',
    { ...hot, drains: true, clients: 8 },
  ],
  'clean pages in doubt are dropped before the hold': ['VolumeSet.dropDoubtfulPages', { profile: 'released' }],
  'recovery first: what lies past the prefix is erased': ['Recovery.mendAndErase', store],
  'a conversion clears the headers that do not count': ['Conversion.clearHeaders', converting],
  'a conversion overwrites only headers that are done with': ['Conversion.blocksThatFit', converting, always(Infinity)],
  'a conversion goes on only with both superblocks at the new version': [
    'Conversion.levelSuperblocks',
    { ...converting, media: 'drive 512' },
  ],
  'no way around a recorded page': ['Writer.recordedIn', direct, () => (_, endKey) => ({ keys: [], endKey })],
  'writes wait for the changes that they overlap': ['VolumeDevice.overlapsNoChange', direct, always(true)],
  'a rewrite stays dirty': ['SlotVolume.wasRewritten', hot, always(false)],
  'no overtaken read is kept': [
    'CleanPages.isAwaited',
    { ...direct, clients: 8, pages: 6 },
    () =>
      function (entry) {
        return !this.store.isRecorded(this.policy.keyOf(entry));
      },
  ],
  'what is fetched ahead never replaces a cached page': [
    'Fetcher.lacks',
    { ...hot, settings: { 'read-ahead': '64K' } },
    () => (_, entry) => entry >= 0,
  ],
  'a failed write stays dirty': ['Batch.fail', arrayFaults],
  'a failed flush stays failed': ['ArrayPort.checkEpoch', faultsAround],
  'a range with an unanswered change takes no other': [
    'ArrayPort.inOrder',
    faultsAround,
    () => (_first, _end, change) => change(),
  ],
  'witnesses first: the old checksum stays beside the new': [
    'Witnesses.addCandidate',
    hot,
    () =>
      ({ known, other }, sector, crc) =>
        Boolean((known[sector] = other[sector] = crc)),
  ],
  'witnesses first: a sample is retired durably': [
    'Witnesses.retire',
    { ...direct, ...unidentified },
    (real) =>
      function (page) {
        return real.call(this, page) && false;
      },
  ],
  'a page becomes a witness only once the array has flushed it': [
    'Witnesses.promote',
    { ...direct, ...unidentified },
    (real) =>
      function (wanted) {
        for (const nominee of this.nominees.values()) nominee.needs = 0;
        real.call(this, wanted);
      },
  ],
};

/** What holds the methods of an owner. */
export async function methodsOf(owner) {
  const exported = (await loadModule(OWNERS[owner]))[owner];
  return exported.prototype ?? exported;
}

/** Breaks a rule in this process. Gives its plan. */
export async function takeOut(name) {
  const [path, plan, broken = nothing] = RULES[name];
  const [owner, method] = path.split('.');
  const methods = await methodsOf(owner);
  if (typeof methods[method] !== 'function') throw new Error(`${owner} has no method ${method}`);
  methods[method] = broken(methods[method]);
  return plan;
}
