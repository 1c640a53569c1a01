import { zeroCounters } from '../../src/policy/contract/policy.js';
import { healthOf } from '../../src/server/monitoring/health.js';

const COUNTERS = 'pageReads pageWrites readHits writeHits arrayReads arrayWrites arrayBytesRead arrayBytesWritten';
const MORE = 'hostRequests arrayFlushes arrayErrors bypassedBytes dirtyBytes unwritableBytes lostBytes';

export function sampleVolume(changes = {}) {
  const counters = Object.fromEntries(`${COUNTERS} ${MORE}`.split(' ').map((name) => [name, 0]));
  return { name: 'default', state: 'ok', mode: 'write-back', sizeBytes: 2 ** 30, lost: [], ...counters, ...changes };
}

/** A healthy server's status, for what only presents one. */
export function sampleStatus(changes = {}) {
  const facts = {
    ...zeroCounters(),
    ...{ running: true, version: '1.0.0', pid: 1, phase: 'serving', uptimeSeconds: 10, policy: 'hibachi' },
    ...{ dramBytes: 2 ** 23, nvramBytes: 2 ** 23, cleanBytes: 0, dirtyBytes: 0, obp: 0, commits: 0, waitingWrites: 0 },
    ...{ nvramBytesWritten: 0, driveWritesPerDay: 0, device: { driver: 'mapped', durable: true } },
    cacheState: 'ok',
    volumes: [sampleVolume()],
    ...changes,
  };
  return { ...facts, health: healthOf(facts) };
}
