import type { Percentiles } from '../../replay/play/durations.js';
import type { ReplayResult } from '../../replay/play/result.js';
import { formatSize, formatTime } from '../../src/base/units.js';
import { formatTable, plain } from '../output.js';

const count = (value: number): string => Math.round(value).toLocaleString('en');
const time = (seconds: number): string => formatTime(seconds * 1000);

export function formatReplay(result: ReplayResult): string {
  const { prefillBytes, verification, drain, settings } = result;
  const lines: string[] = [];
  if (prefillBytes > 0 || settings.prefill === 'only') {
    lines.push(`Prefilled ${formatSize(prefillBytes)}: the pages that the trace reads.`);
  }
  if (settings.prefill !== 'only') lines.push(...timings(result));
  if (drain) {
    lines.push(
      `The drain wrote ${formatSize(drain.drainedBytes)} in ${time(drain.seconds)}. ` +
        `With it: ${time(drain.totalSeconds)}, ${formatSize(drain.bytesPerSecond)}/s.`,
    );
  }
  if (verification) {
    const { checkedBytes, checkedReadBytes, readBackBytes } = verification;
    lines.push(
      `Verified ${checkedBytes} bytes (${formatSize(checkedBytes)}): ${formatSize(checkedReadBytes)} as the trace ` +
        `read them, and ${formatSize(readBackBytes)} read back at the end.`,
    );
  }
  return lines.join('\n');
}

function timings(result: ReplayResult): string[] {
  const { latency, schedule } = result;
  const rows = Object.entries({
    Reads: latency.read,
    Writes: latency.write,
    Trims: latency.trim,
    Flushes: latency.flush,
    'Started late by': schedule?.lateness,
  }).flatMap(([label, times]) => (times ? [[label, ...cells(times)]] : []));
  return [
    `Replayed ${count(result.requests)} requests of ${plain(result.trace)} at depth ${result.settings.depth} ` +
      `in ${time(result.seconds)}, with a final flush of ${time(result.flushSeconds)}.` +
      (schedule ? ` Its times call for ${time(schedule.plannedSeconds)}.` : ''),
    `Read ${formatSize(result.readBytes)} and wrote ${formatSize(result.writeBytes)}: ` +
      `${formatSize(result.bytesPerSecond)}/s, ${count(result.requestsPerSecond)} requests/s.`,
    '',
    formatTable([['Latency', 'Count', 'Mean', 'p50', 'p90', 'p99', 'p99.9', 'Max'], ...rows]),
    ...(result.drain || result.verification ? [''] : []),
  ];
}

function cells({ count: requests, meanUs, p50Us, p90Us, p99Us, p999Us, maxUs }: Percentiles): string[] {
  return [count(requests), ...[meanUs, p50Us, p90Us, p99Us, p999Us, maxUs].map((us) => time(us / 1e6))];
}

/** Each way in which the target did not see the trace as it is, or reads went unchecked. */
export function replayNotes(result: ReplayResult): string[] {
  const { folding, devices, widenedRequests, splitRequests, verification } = result;
  const notes: string[] = [];
  if (devices.length > 1) notes.push(`its ${devices.length} devices lie one after another on the target`);
  if (folding) {
    const how = folding.wrapped
      ? 'its pages outnumber those of the target, so some share a place and a cache hits more often than it should'
      : `regions of ${formatSize(folding.regionBytes)} that it never uses were left out, so seeks are shorter`;
    notes.push(`folded from ${formatSize(folding.spanBytes)}: ${how}`);
  }
  if (widenedRequests > 0) notes.push(`requests widened to the target's sectors: ${count(widenedRequests)}`);
  if (splitRequests > 0) notes.push(`requests sent in pieces: ${count(splitRequests)}`);
  if (verification?.uncheckedReadBytes) {
    const why = verification.prefilled
      ? 'they were trimmed, or written by an earlier run'
      : '--prefill writes them first';
    notes.push(`${formatSize(verification.uncheckedReadBytes)} of reads could not be checked: ${why}`);
  }
  return notes;
}
