/** What `top` shows: rates between two looks at a server's status, with their recent history. */
import { PAGE_BYTES } from '../../src/block/page.js';
import { formatSize, formatTime } from '../../src/base/units.js';
import type { LiveStatus, LiveVolumeStatus } from '../../src/server/control/service.js';
import { formatTable, plain } from '../output.js';

const BARS = '▁▂▃▄▅▆▇█';
const MAX_HISTORY = 512;
const LABEL_COLUMNS = 14;
const VALUE_COLUMNS = 12;

type Counter<T> = { [K in keyof T]-?: T[K] extends number ? K : never }[keyof T];
/** How fast a counter grew, per second. */
type Rate<T = LiveVolumeStatus> = (counter: Counter<T>) => number;

interface Row {
  readonly label: string;
  /** `rate` is over some volumes, and `cacheRate` of the cache as a whole. */
  read(rate: Rate, status: LiveStatus, cacheRate: Rate<LiveStatus>): number | undefined;
  show(value: number): string;
  /** The value of a full bar, where it is not the largest one in sight. */
  full?(status: LiveStatus): number;
}

const perSecond = (bytes: number): string => `${formatSize(Math.round(bytes))}/s`;
const share = (part: number, whole: number): number | undefined => (whole > 0 ? part / whole : undefined);

export function formatPercent(fraction: number | undefined): string {
  return fraction === undefined || Number.isNaN(fraction) ? '-' : `${(fraction * 100).toFixed(1)}%`;
}

const READS: Row = { label: 'Host reads', read: (rate) => rate('pageReads') * PAGE_BYTES, show: perSecond };
const WRITES: Row = { label: 'Host writes', read: (rate) => rate('pageWrites') * PAGE_BYTES, show: perSecond };
const READ_HITS: Row = {
  label: 'Read hits',
  read: (rate) => share(rate('readHits'), rate('pageReads')),
  show: formatPercent,
  full: () => 1,
};

const ROWS: readonly Row[] = [
  READS,
  WRITES,
  READ_HITS,
  { ...READ_HITS, label: 'Write hits', read: (rate) => share(rate('writeHits'), rate('pageWrites')) },
  { label: 'Array reads', read: (rate) => rate('arrayBytesRead'), show: perSecond },
  { label: 'Array writes', read: (rate) => rate('arrayBytesWritten'), show: perSecond },
  {
    label: 'Array per host',
    read: (rate) => share(rate('arrayReads') + rate('arrayWrites'), rate('hostRequests')),
    show: (requests) => `${requests.toFixed(2)} reqs`,
  },
  { label: 'Ahead, used', read: (_, __, cacheRate) => cacheRate('readAheadUsed') * PAGE_BYTES, show: perSecond },
  { label: 'Ahead, wasted', read: (_, __, cacheRate) => cacheRate('readAheadWasted') * PAGE_BYTES, show: perSecond },
  { label: 'Dirty', read: (_, status) => status.dirtyBytes, show: formatSize, full: (status) => status.nvramBytes },
  { label: 'OBP', read: (_, status) => status.obp, show: formatPercent },
  { label: 'OBP target', read: (_, status) => status.obpTarget, show: formatPercent },
];

/** Nothing at all is a blank, so that the least activity stands out from none. */
export function sparkline(values: readonly (number | undefined)[], full?: number): string {
  const top = Math.max(full ?? 0, ...values.map((value) => value ?? 0));
  return values.map((value) => (value ? BARS[Math.ceil((value / top) * BARS.length) - 1] : ' ')).join('');
}

export class Dashboard {
  private readonly history: (number | undefined)[][] = ROWS.map(() => []);
  private before: LiveStatus;

  constructor(
    private readonly title: string,
    private now: LiveStatus,
  ) {
    this.before = now;
  }

  update(status: LiveStatus): void {
    this.before = this.now;
    this.now = status;
    const rate = this.rateOver(status.volumes);
    ROWS.forEach((row, index) => {
      if (this.history[index].push(row.read(rate, status, this.cacheRate)) > MAX_HISTORY) this.history[index].shift();
    });
  }

  lines(columns: number): string[] {
    const { now } = this;
    const { health } = now;
    const cell = (row: Row, value: number | undefined): string => (value === undefined ? '-' : row.show(value));
    const graphs = ROWS.map((row, index) => {
      const values = this.history[index].slice(-Math.max(1, columns - LABEL_COLUMNS - VALUE_COLUMNS - 2));
      const current = cell(row, values.at(-1)).padStart(VALUE_COLUMNS);
      return `${row.label.padEnd(LABEL_COLUMNS)}${current}  ${sparkline(values, row.full?.(now))}`;
    });
    const volumes = now.volumes.map((volume) => [
      volume.name,
      volume.state,
      volume.mode,
      formatSize(volume.dirtyBytes),
      ...[READS, WRITES, READ_HITS].map((row) => cell(row, row.read(this.rateOver([volume]), now, this.cacheRate))),
    ]);
    const drain = now.drainSeconds ? `, ${formatTime(now.drainSeconds * 1000)} to drain` : '';
    return [
      `${plain(this.title)}: ${health.status}, policy ${now.policy}, up ${formatTime(now.uptimeSeconds * 1000)}`,
      `DRAM ${formatSize(now.dramBytes)}, NVRAM ${formatSize(now.nvramBytes)}, ${formatSize(now.cleanBytes)} clean${drain}`,
      ...health.problems.map((problem) => `! ${plain(problem)}`),
      '',
      ...graphs,
      '',
      ...formatTable([['Volume', 'State', 'Mode', 'Dirty', 'Reads', 'Writes', 'Read hits'], ...volumes]).split('\n'),
    ].map((line) => line.slice(0, columns).trimEnd());
  }

  /** A restart or a new volume sets counters back, which is no rate at all. */
  private rateBetween(earlier: number, later: number): number {
    const seconds = this.now.uptimeSeconds - this.before.uptimeSeconds;
    return seconds <= 0 || this.now.pid !== this.before.pid ? 0 : Math.max(0, later - earlier) / seconds;
  }

  private readonly cacheRate: Rate<LiveStatus> = (counter) => this.rateBetween(this.before[counter], this.now[counter]);

  private rateOver(volumes: readonly LiveVolumeStatus[]): Rate {
    return (counter) =>
      volumes.reduce((sum, volume) => {
        const earlier = this.before.volumes.find(({ name }) => name === volume.name)?.[counter] ?? 0;
        return sum + this.rateBetween(earlier, volume[counter]);
      }, 0);
  }
}
