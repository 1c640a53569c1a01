import { formatGeometry } from '../../raid/geometry-text.js';
import type { SettingTexts } from '../../src/base/setting.js';
import { shellWord } from '../../src/base/shell-word.js';
import { formatSize, formatTime } from '../../src/base/units.js';
import type { CacheStatus, LiveStatus } from '../../src/server/control/service.js';
import { settingsInForce } from '../../src/engine/settings.js';
import { plain } from '../output.js';
import { formatPercent } from './dashboard.js';

const LABEL_COLUMNS = 14;

type Line = readonly [label: string, text: string | false | undefined];

const pairs = (settings: SettingTexts): string =>
  Object.entries(settings)
    .map(([key, value]) => `${key}=${value}`)
    .join(' ');

const hits = (count: number, pages: number): string =>
  pages === 0 ? 'none' : `${pages} pages, ${formatPercent(count / pages)} hits`;

function withoutDefaults({ policy, settings }: LiveStatus): SettingTexts {
  const defaults = settingsInForce({ policy });
  return Object.fromEntries(Object.entries(settings).filter(([key, value]) => value !== defaults[key]));
}

function obpText({ obp, obpTarget }: LiveStatus): string {
  return `OBP ${formatPercent(obp)}, ${obpTarget === undefined ? 'no target' : `target ${formatPercent(obpTarget)}`}`;
}

function readAheadText({ readAheadPages: pages, readAheadUsed, readAheadWasted }: LiveStatus): string {
  const [used, wasted] = [readAheadUsed, readAheadWasted].map((count) => formatPercent(count / pages));
  return pages === 0 ? 'none' : `${pages} pages, ${used} used, ${wasted} wasted`;
}

function liveLines(status: LiveStatus): Line[] {
  const { health, recording } = status;
  return [
    ['Health', health.status],
    ...health.problems.map((problem): Line => ['', problem]),
    ['Policy', `${status.policy}, on ${formatSize(status.dramBytes)} DRAM and ${formatSize(status.nvramBytes)} NVRAM`],
    ['Clean', `${formatSize(status.cleanBytes)}, ${obpText(status)}`],
    ['Reads', hits(status.readHits, status.pageReads)],
    ['Read-ahead', readAheadText(status)],
    ['Writes', hits(status.writeHits, status.pageWrites)],
    ['Memory', `${formatSize(status.memoryNeededBytes)} at most`],
    ['Waiting', status.waitingWrites > 0 && `${status.waitingWrites} writes, for room`],
    ['Recording', recording && (recording.problem ?? `${recording.requests} requests, ${recording.dropped} dropped`)],
    ['Overrides', pairs(status.overrides)],
  ];
}

function volumeLines(volume: CacheStatus['volumes'][number], cache: string): Line[] {
  const live = 'state' in volume ? volume : undefined;
  const release = live ? '' : `: run "hibachi flush ${shellWord(cache)}" before you use the array without the cache`;
  const states = [live?.state, live?.mode, live?.frozen && 'frozen', volume.readOnly && 'read-only'];
  const facts = [formatSize(volume.sizeBytes), `${volume.sectorBytes}-byte sectors`, `LUN ${volume.lun}`];
  return [
    ['Volume', [volume.name, ...states].filter(Boolean).join(', ')],
    ['  Backing', `${volume.backing} (${facts.join(', ')})`],
    ['  Hold', volume.held ? `held${release}` : 'released: the array may be used without the cache'],
    ['  Array', volume.array && `${volume.array.device}: ${volume.array.summary}`],
    ['  Geometry', volume.geometry && formatGeometry(volume.geometry)],
    ['  Dirty', formatSize(volume.dirtyBytes)],
    ['  Unwritable', !!live?.unwritableBytes && formatSize(live.unwritableBytes)],
    ['  Lost', !!live?.lostBytes && formatSize(live.lostBytes)],
    ['  Written back', !!live?.arrayWrites && `${formatSize(live.arrayBytesWritten)} in ${live.arrayWrites} writes`],
    [
      '  Array work',
      !!live?.hostRequests &&
        `${((live.arrayReads + live.arrayWrites) / live.hostRequests).toFixed(2)} reads and writes for each host request`,
    ],
    ['  Settings', pairs(volume.settings)],
    ...(live?.hosts ?? []).map((host): Line => ['  Host', host]),
    ...(live?.uris ?? []).map((uri): Line => ['  URI', uri]),
  ];
}

export function statusText(cache: string, status: CacheStatus): string {
  const { device, dirtyBytes, resizableToBytes } = status;
  const drain =
    status.running && status.drainSeconds ? `, about ${formatTime(status.drainSeconds * 1000)} to drain` : '';
  const incomplete = !status.running && dirtyBytes > 0 ? ': the array alone is incomplete until "hibachi flush"' : '';
  const isHeld = !status.running && dirtyBytes === 0 && status.volumes.some(({ held }) => held);
  const held = isHeld ? `, but held: "hibachi flush ${shellWord(cache)}" releases the array for use alone` : '';
  const head: Line[] = [
    ['Cache', `${cache} (${formatSize(status.cacheBytes)}, format ${status.formatVersion})`],
    ['Replaces', status.replaces],
    ['Replaced by', status.replacedBy && `${status.replacedBy}: use that one`],
    [
      'Unused',
      resizableToBytes !== undefined &&
        `${formatSize(resizableToBytes - status.cacheBytes)} of the device: "hibachi resize ${shellWord(cache)}" takes it`,
    ],
    ['Driver', `${device.driver}, ${device.durable ? `durable by ${device.persistence}` : 'NOT DURABLE'}`],
    ['Array', status.cacheArray && `${status.cacheArray.device}: ${status.cacheArray.summary}`],
    [
      'Server',
      status.running
        ? `${status.phase}, pid ${status.pid}, up ${formatTime(status.uptimeSeconds * 1000)}`
        : 'not running',
    ],
    ['Dirty', `${formatSize(dirtyBytes)}${drain}${incomplete}${held}`],
    ['Damage', !status.running && status.damagedHeaders > 0 && `${status.damagedHeaders} records: run "hibachi check"`],
    ...(status.running ? liveLines(status) : []),
    [
      'Wear',
      `${formatSize(status.nvramBytesWritten)} written, ${status.driveWritesPerDay.toFixed(2)} drive writes a day`,
    ],
    ['Settings', pairs(status.running ? withoutDefaults(status) : status.settings)],
    ['Volumes', status.volumes.length === 0 && !status.replacedBy && 'none: add one with "hibachi attach"'],
  ];
  const block = (lines: Line[]): string =>
    lines.flatMap(([label, text]) => (text ? `${label.padEnd(LABEL_COLUMNS)} ${plain(text)}` : [])).join('\n');
  return [head, ...status.volumes.map((volume) => volumeLines(volume, cache))].map(block).join('\n\n');
}
