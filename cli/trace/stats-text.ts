import type { ByKind, DistanceBin, FrequencyPoint, TraceStats } from '../../replay/stats/result.js';
import { formatSize, formatTime } from '../../src/base/units.js';
import { PAGE_BYTES } from '../../src/block/page.js';
import { formatTable, plain } from '../output.js';

const LISTED_DEVICES = 16;
const FREQUENCIES = [2, 8, 32, 128];
const MIN_CACHE_BYTES = 2 ** 20;

const count = (value: number): string => value.toLocaleString('en');
const percent = (share: number | null): string =>
  share === null || Number.isNaN(share) ? '-' : `${(100 * share).toFixed(1)}%`;

export function formatStats(stats: TraceStats): string {
  const duration = stats.durationSeconds ? `, over ${formatTime(stats.durationSeconds * 1000)}` : '';
  const others = [
    stats.trims > 0 ? `, ${count(stats.trims)} trims of ${formatSize(stats.trimBytes)}` : '',
    stats.flushes > 0 ? `, ${count(stats.flushes)} flushes` : '',
  ].join('');
  const footprint = formatSize(stats.uniquePages * PAGE_BYTES);
  const heading = `${plain(stats.trace)} (${stats.format}): ${count(stats.requests)} requests to ${footprint} of pages`;
  const tables = [counts, devices, sizes, distances, frequencies, missRatios].map((table) => table(stats));
  return [heading + others + duration, ...tables.filter((rows) => rows.length > 1).map(formatTable)].join('\n\n');
}

function counts(stats: TraceStats): string[][] {
  const { reads, writes, requests, readBytes, writeBytes, pageReads, pageWrites } = stats;
  const shares = (part: ByKind): string[] =>
    [part.reads / reads, part.writes / writes, (part.reads + part.writes) / requests].map(percent);
  const means = [readBytes / reads, writeBytes / writes, (readBytes + writeBytes) / requests];
  return [
    ['', 'Reads', 'Writes', 'Both'],
    ['Requests', ...[reads, writes, requests].map(count)],
    ['Bytes', ...[readBytes, writeBytes, readBytes + writeBytes].map(formatSize)],
    ['Mean size', ...means.map((bytes) => (Number.isNaN(bytes) ? '-' : formatSize(bytes)))],
    ['Page accesses', ...[pageReads, pageWrites, pageReads + pageWrites].map(count)],
    ['Unique pages', ...[stats.uniquePagesRead, stats.uniquePagesWritten, stats.uniquePages].map(count)],
    ['Page-aligned', ...shares(stats.pageAligned)],
    ['Sector-aligned', ...shares(stats.sectorAligned)],
    ['Sequential', ...shares(stats.sequential)],
  ];
}

function devices(stats: TraceStats): string[][] {
  const busiest = stats.devices.toSorted((a, b) => b.reads + b.writes - a.reads - a.writes).slice(0, LISTED_DEVICES);
  const all = stats.devices.length;
  return [
    [all > LISTED_DEVICES ? `Busiest of ${all} devices` : 'Device', 'Reads', 'Writes', 'Span'],
    ...busiest.map(({ name, reads, writes, spanBytes }) => [name, count(reads), count(writes), formatSize(spanBytes)]),
  ];
}

function sizes(stats: TraceStats): string[][] {
  const used = stats.sizes.filter(({ reads, writes }) => reads + writes > 0);
  return [
    ['Size up to', 'Reads', 'Writes'],
    ...used.map((bin) => [
      formatSize(bin.upToBytes),
      percent(bin.reads / stats.reads),
      percent(bin.writes / stats.writes),
    ]),
  ];
}

function distances({ distances }: TraceStats): string[][] {
  const row = (label: string, bins: readonly DistanceBin[]): string[] => {
    const total = bins.reduce((sum, bin) => sum + bin.accesses, 0);
    const within = (share: number): string => {
      let seen = 0;
      return total === 0 ? '-' : count(bins.find((bin) => (seen += bin.accesses) >= share * total)!.toPages);
    };
    return [label, count(total), within(0.5), within(0.9)];
  };
  return [
    ['Distance in pages', 'Accesses', '50% within', '90% within'],
    row('Read after read', distances.readAfterRead),
    row('Write after write', distances.writeAfterWrite),
    row('Read after write', distances.readAfterWrite),
    row('Write after read', distances.writeAfterRead),
  ];
}

function frequencies({ frequency }: TraceStats): string[][] {
  const cells = (points: readonly FrequencyPoint[], times: number): string[] => {
    const point = points.find(({ atLeast }) => atLeast === times);
    return points.length === 0 ? ['-', '-'] : [percent(point?.pageShare ?? 0), percent(point?.accessShare ?? 0)];
  };
  return [
    ['Used at least', 'Read pages', 'Their reads', 'Written pages', 'Their writes'],
    ...FREQUENCIES.map((times) => [
      `${times} times`,
      ...cells(frequency.reads, times),
      ...cells(frequency.writes, times),
    ]),
  ];
}

function missRatios({ missRatios: points }: TraceStats): string[][] {
  const shown = points.filter(
    (point) =>
      point === points.at(-1) || (point.cacheBytes >= MIN_CACHE_BYTES && Number.isInteger(Math.log2(point.cacheBytes))),
  );
  return [
    ['LRU cache', 'Read misses', 'Write misses', 'All misses'],
    ...shown.map(({ cacheBytes, reads, writes, all }) => [
      formatSize(cacheBytes),
      ...[reads, writes, all].map(percent),
    ]),
  ];
}
