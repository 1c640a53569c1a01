// The rules that keep data safe, each as the method that carries it out, and what to put in its place to break it.
// `plan` steers the simulator to where that shows soonest.
import { loadModule } from './kit.js';

const hot = { profile: 'hot' };
const direct = { profile: 'direct' };
const operator = { profile: 'operator' };
const arrayFaults = { profile: 'array faults' };
const twice = (first) => ({ profile: 'hot', inRecovery: first, flushChance: 0.1 });
const churning = { profile: 'rewrites', media: 'mapped file', slots: 20 };
const unidentified = { identified: false };

const nothing = () => async () => undefined;
const always = (value) => () => () => value;

/** The module that exports each owner of a rule. */
export const OWNERS = {
  Committer: 'store/space/committer',
  Recovery: 'store/space/recovery',
  RecordStore: 'store/format/record-store',
  FORMAT_STEPS: 'store/format/format',
  SlotVolume: 'store/pages/slot-volume',
  Engine: 'engine/engine',
  ArrayPort: 'engine/array/array-port',
  Batch: 'engine/array/batch',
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
  "a flush's commit": ['Committer.commitDevice', hot],
  "recovery's commit of what it read": ['Recovery.commitWhatWasRead', twice('kill')],
  "recovery's commit before the mark": ['Recovery.commitBeforeMark', twice('power')],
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

  'replacement first: a header outlasts the commit of its successor': [
    'Committer.retireSuperseded',
    { ...hot, media: 'pmem' },
    (real) =>
      function (slot) {
        this.clearHeader(slot);
        real.call(this, slot);
      },
  ],
  'replacement first: a slot is used again only once its clearing is durable': [
    'Committer.tidy',
    hot,
    (real) =>
      async function (...args) {
        await real.apply(this, args);
        for (const slot of this.cleared.splice(0)) {
          this.retiring--;
          this.hooks.gone(slot);
        }
      },
  ],
  'oldest first: the newest header waits for older ones': ['Committer.isLastOfItsPage', churning, always(false)],
  'oldest first: a written header goes before its written successor': [
    'Committer.isLastOfItsPage',
    churning,
    always(true),
  ],
  'the mark stays below a write in flight': ['Committer.started', { ...hot, media: 'drive 512', clients: 8 }],
  'recovery first: stale headers are cleared': ['Recovery.clearHeaders', hot],
  'recovery first: sequence numbers resume above all headers': [
    'Recovery.resumeAbove',
    hot,
    () => (highest) => highest,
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
  'a failed flush stays failed': ['ArrayPort.checkEpoch', { ...arrayFaults, clients: 8 }],
  'a range with an unanswered change takes no other': [
    'ArrayPort.inOrder',
    { ...arrayFaults, clients: 8, settings: { mode: 'write-around', 'write-timeout': '100ms' } },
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
