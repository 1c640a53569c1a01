/** Every metric, as a row: its name, its help, and where its samples come from. Names that end in `_total` are counters. */
import { Registry, type Metric } from 'prom-client';
import { OPERATIONS } from './observed-exports.js';
import { LATENCY_BOUNDS_SECONDS, type OperationStats, type RequestStats } from './request-stats.js';
import type { LiveStatus, LiveVolumeStatus } from '../control/service.js';

type Labels = Readonly<Record<string, string>>;
type Reading = number | boolean | undefined;

interface Sample {
  readonly labels: Labels;
  readonly value: Reading;
  readonly metricName?: string;
}

interface Sampler {
  readonly labels: readonly string[];
  sample(status: LiveStatus, requests: RequestStats): Sample[];
}

const ofCache = (read: (status: LiveStatus) => Reading): Sampler => ({
  labels: [],
  sample: (status) => [{ labels: {}, value: read(status) }],
});

const byLabel = (label: string, read: (status: LiveStatus) => Record<string, Reading>): Sampler => ({
  labels: [label],
  sample: (status) => Object.entries(read(status)).map(([key, value]) => ({ labels: { [label]: key }, value })),
});

const ofVolume = (read: (volume: LiveVolumeStatus) => Reading): Sampler => ({
  labels: ['volume'],
  sample: (status) => status.volumes.map((volume) => ({ labels: { volume: volume.name }, value: read(volume) })),
});

const ofVolumeBy = (label: string, read: (volume: LiveVolumeStatus) => Record<string, Reading>): Sampler => ({
  labels: ['volume', label],
  sample: (status) =>
    status.volumes.flatMap((volume) =>
      Object.entries(read(volume)).map(([key, value]) => ({ labels: { volume: volume.name, [label]: key }, value })),
    ),
});

const ofRequests = (read: (stats: OperationStats, labels: Labels) => Sample[]): Sampler => ({
  labels: ['volume', 'op'],
  sample: (status, requests) =>
    status.volumes.flatMap(({ name }) =>
      requests.operationsOf(name).flatMap((stats, index) => read(stats, { volume: name, op: OPERATIONS[index] })),
    ),
});

const INFO: Sampler = {
  labels: ['version', 'policy', 'driver'],
  sample: ({ version, policy, device }) => [{ labels: { version, policy, driver: device.driver }, value: 1 }],
};

/** 1 for the present state, 0 for the others; nothing where there is no state. */
const oneOf = (states: readonly string[], present: string | undefined): Record<string, Reading> =>
  Object.fromEntries(states.map((state) => [state, present === undefined ? undefined : state === present]));

const ARRAY_STATES = ['ok', 'degraded', 'failed', 'inactive'];
const LATENCY = 'hibachi_request_duration_seconds';

function histogram(stats: OperationStats, labels: Labels): Sample[] {
  let count = 0;
  const buckets = Array.from(stats.buckets, (requests, index) => ({
    metricName: `${LATENCY}_bucket`,
    labels: { ...labels, le: String(LATENCY_BOUNDS_SECONDS[index] ?? '+Inf') },
    value: (count += requests),
  }));
  const sum = { metricName: `${LATENCY}_sum`, labels, value: stats.totalMs / 1000 };
  return [...buckets, sum, { metricName: `${LATENCY}_count`, labels, value: count }];
}

function cpuSeconds(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1e6;
}

// prettier-ignore
export const METRICS: readonly (readonly [name: string, help: string, sampler: Sampler])[] = [
  ['hibachi_info', 'Always 1', INFO],
  ['hibachi_health', '1 for the status that /health gives', byLabel('status', (s) => oneOf(['ok', 'degraded', 'failing'], s.health.status))],
  ['hibachi_capacity_bytes', 'What the policy may keep in each tier',
    byLabel('tier', (s) => ({ dram: s.dramBytes, nvram: s.nvramBytes }))],
  ['hibachi_clean_bytes', 'Clean data in both tiers', ofCache((s) => s.cleanBytes)],
  ['hibachi_desired_clean_bytes', 'The clean size that the policy wants', ofCache((s) => s.desiredCleanBytes)],
  ['hibachi_dirty_bytes', 'Data that the arrays lack', ofCache((s) => s.dirtyBytes)],
  ['hibachi_drain_seconds', 'Estimated time to write all dirty data back', ofCache((s) => s.drainSeconds)],
  ['hibachi_waiting_writes', 'Writes that wait for room in NVRAM', ofCache((s) => s.waitingWrites)],
  ['hibachi_obp_ratio', 'The overhead bypass ratio as the gate sees it', ofCache((s) => s.obp)],
  ['hibachi_obp_target_ratio', 'What the gate holds it to', ofCache((s) => s.obpTarget)],
  ['hibachi_cache_durable', '1 if the cache device keeps its data without power', ofCache((s) => s.device.durable)],
  ['hibachi_cache_failed', '1 once a write or commit to the cache device has failed', ofCache((s) => s.cacheProblem !== undefined)],
  ['hibachi_cache_state', '1 for the state of the cache device', byLabel('state', (s) => oneOf(['ok', 'stalled', 'failing'], s.cacheState))],
  ['hibachi_cache_array_state', '1 for the state of the md array under the cache', byLabel('state', (s) => oneOf(ARRAY_STATES, s.cacheArray?.state))],
  ['hibachi_read_hit_pages_total', 'Read hits by tier',
    byLabel('tier', (s) => ({ dram: s.dramReadHits, nvram: s.nvramReadHits }))],
  ['hibachi_read_ahead_pages_total', 'Pages that were read ahead', ofCache((s) => s.readAheadPages)],
  ['hibachi_read_ahead_outcome_pages_total', 'Those that a host then used, or that were wasted',
    byLabel('outcome', (s) => ({ used: s.readAheadUsed, wasted: s.readAheadWasted }))],
  ['hibachi_written_back_pages_total', 'Pages written back for room, or by a drain or idle cleaning',
    byLabel('reason', (s) => ({ room: s.pagesWrittenBack, drain: s.pagesDrained }))],
  ['hibachi_gate_pages_total', 'Clean pages that the gate let into NVRAM, or kept out',
    byLabel('decision', (s) => ({ admitted: s.cleanAdmitted, refused: s.cleanRefused }))],
  ['hibachi_nvram_operations_total', 'The terms of the overhead bypass ratio, in pages',
    byLabel('op', (s) => ({ lookup: s.nvramLookups, insert: s.nvramInserts, removal: s.nvramRemovals }))],
  ['hibachi_commits_total', 'Commits of the cache device', ofCache((s) => s.commits)],
  ['hibachi_nvram_written_bytes_total', 'Written to the cache device since it was formatted', ofCache((s) => s.nvramBytesWritten)],
  ['hibachi_drive_writes_per_day', 'The rate of wear on the cache device', ofCache((s) => s.driveWritesPerDay)],
  ['hibachi_record_requests_total', 'Requests that the recorder saved, or left out to keep up',
    byLabel('result', (s) => ({ saved: s.recording?.requests, dropped: s.recording?.dropped }))],
  ['hibachi_volume_info', 'Always 1', ofVolumeBy('mode', (v) => ({ [v.mode]: 1 }))],
  ['hibachi_volume_state', '1 for the state of the volume',
    ofVolumeBy('state', (v) => oneOf(['ok', 'failing', 'stalled', 'missing'], v.state))],
  ['hibachi_volume_size_bytes', 'The size that hosts see', ofVolume((v) => v.sizeBytes)],
  ['hibachi_volume_dirty_bytes', 'Data that the array lacks', ofVolume((v) => v.dirtyBytes)],
  ['hibachi_volume_unwritable_bytes', 'Dirty data whose last write to the array failed', ofVolume((v) => v.unwritableBytes)],
  ['hibachi_volume_lost_bytes', 'Dirty data found damaged on the cache device', ofVolume((v) => v.lostBytes)],
  ['hibachi_volume_host_requests_total', 'Requests from hosts', ofVolume((v) => v.hostRequests)],
  ['hibachi_volume_pages_total', 'Page accesses', ofVolumeBy('op', (v) => ({ read: v.pageReads, write: v.pageWrites }))],
  ['hibachi_volume_hit_pages_total', 'Page accesses that found the page in the cache',
    ofVolumeBy('op', (v) => ({ read: v.readHits, write: v.writeHits }))],
  ['hibachi_volume_bypassed_bytes_total', 'Data that went past the cache', ofVolume((v) => v.bypassedBytes)],
  ['hibachi_array_requests_total', 'Requests to the array',
    ofVolumeBy('op', (v) => ({ read: v.arrayReads, write: v.arrayWrites, flush: v.arrayFlushes }))],
  ['hibachi_array_bytes_total', 'Data moved from and to the array',
    ofVolumeBy('op', (v) => ({ read: v.arrayBytesRead, write: v.arrayBytesWritten }))],
  ['hibachi_array_errors_total', 'Requests that the array failed', ofVolume((v) => v.arrayErrors)],
  ['hibachi_array_state', '1 for the state of the worst md array under the volume', ofVolumeBy('state', (v) => oneOf(ARRAY_STATES, v.array?.state))],
  ['hibachi_array_missing_members', 'Members that the md array lacks', ofVolume((v) => v.array?.missingDisks)],
  [LATENCY, 'Time that requests spent in the cache', ofRequests(histogram)],
  ['hibachi_request_bytes_total', 'Data that requests moved', ofRequests(({ bytes }, labels) => [{ labels, value: bytes }])],
  ['hibachi_request_errors_total', 'Requests that failed or were aborted', ofRequests(({ errors }, labels) => [{ labels, value: errors }])],
  ['process_cpu_seconds_total', 'User and system CPU time', ofCache(cpuSeconds)],
  ['process_resident_memory_bytes', 'Resident memory, with the mapped part of the cache device', ofCache(() => process.memoryUsage.rss())],
  ['process_start_time_seconds', 'When the server started, since the epoch', ofCache(() => Math.round(performance.timeOrigin / 1000))],
];

export const METRICS_CONTENT_TYPE = Registry.PROMETHEUS_CONTENT_TYPE;

/** One moment's figures in Prometheus's text format. */
export function renderMetrics(status: LiveStatus, requests: RequestStats): Promise<string> {
  requests.keepOnly(status.volumes.map(({ name }) => name));
  const registry = new Registry();
  for (const [name, help, sampler] of METRICS) {
    const type = name === LATENCY ? 'histogram' : name.endsWith('_total') ? 'counter' : 'gauge';
    const values = sampler
      .sample(status, requests)
      .filter(({ value }) => value !== undefined)
      .map((sample) => ({ ...sample, value: Number(sample.value) }));
    const metric = { name, get: () => ({ name, help, type, values }) };
    if (values.length > 0) registry.registerMetric(metric as unknown as Metric);
  }
  return registry.metrics();
}
