import { appendFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { Dashboard, sparkline } from '../../cli/appliance/dashboard.js';
import { SILENT_LOG } from '../../src/base/log.js';
import { healthOf, logHealthChanges } from '../../src/server/monitoring/health.js';
import { startMetricsServer } from '../../src/server/monitoring/metrics-server.js';
import { renderMetrics } from '../../src/server/monitoring/metrics.js';
import { observeExports } from '../../src/server/monitoring/observed-exports.js';
import { Recorder } from '../../src/server/monitoring/recorder.js';
import { RequestStats } from '../../src/server/monitoring/request-stats.js';
import { exportTable, MemoryDevice } from '../support/memory-device.js';
import { scratchFolder } from '../support/run.js';
import { sampleStatus, sampleVolume } from './sample-status.js';

const PAGE = new Uint8Array(4096);

function watched(watcher, name = 'default') {
  const inner = new MemoryDevice(2 ** 45);
  const table = observeExports(exportTable({ [name]: inner, second: new MemoryDevice(2 ** 20) }), [watcher]);
  return { inner, table, device: table.find(name).device };
}

describe('timing', () => {
  it('wraps nothing when nobody watches', () => {
    const table = exportTable({ default: new MemoryDevice(4096) });
    expect(observeExports(table, [])).toBe(table);
  });

  it('keeps a hit inline, an export the same object, and the size current', () => {
    const { inner, table, device } = watched(new RequestStats());
    expect(device.read(0, PAGE)).toBeUndefined();
    expect(table.find('')).toBe(table.list()[0]);
    inner.info = { ...inner.info, sizeBytes: 2 ** 46 };
    expect(device.info.sizeBytes).toBe(2 ** 46);
  });

  it('puts each request in its bucket, and counts errors apart from bytes', async () => {
    let nowMs = 0;
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => nowMs);
    onTestFinished(() => clock.mockRestore());
    const stats = new RequestStats();
    const { inner, device } = watched(stats);
    device.read(0, PAGE);
    inner.intercept = () => Promise.resolve().then(() => (nowMs += 20));
    await device.read(0, PAGE);
    await expect(device.write(1, PAGE)).rejects.toThrow();
    const text = await renderMetrics(sampleStatus(), stats);
    for (const line of [
      'duration_seconds_bucket{volume="default",op="read",le="0.01"} 1',
      'duration_seconds_bucket{volume="default",op="read",le="0.025"} 2',
      'duration_seconds_bucket{volume="default",op="read",le="+Inf"} 2',
      'duration_seconds_sum{volume="default",op="read"} 0.02',
      'bytes_total{volume="default",op="read"} 8192',
      'bytes_total{volume="default",op="write"} 0',
      'errors_total{volume="default",op="write"} 1',
    ]) {
      expect(text).toContain(`\nhibachi_request_${line}\n`);
    }
  });

  it("keeps a volume's name inside its label", async () => {
    const text = await renderMetrics(
      sampleStatus({ volumes: [sampleVolume({ name: 'a"} 1\nb\\' })] }),
      new RequestStats(),
    );
    expect(text).toContain('hibachi_volume_dirty_bytes{volume="a\\"} 1\\nb\\\\"} 0');
  });
});

describe('health', () => {
  it.each([
    ['ok', {}],
    ['degraded', { device: { durable: false } }],
    [
      'degraded',
      { volumes: [sampleVolume({ array: { device: '/dev/md0', state: 'degraded', summary: 'degraded' } })] },
    ],
    ['failing', { volumes: [sampleVolume({ array: { device: '/dev/md0', state: 'failed', summary: 'failed' } })] }],
    ['degraded', { cacheArray: { device: '/dev/md1', state: 'degraded', summary: 'degraded' } }],
    ['failing', { cacheState: 'failing', cacheProblem: 'EIO' }],
    ['failing', { cacheState: 'stalled' }],
    ['degraded', { volumes: [sampleVolume({ claimProblem: 'no space' })] }],
    ['failing', { phase: 'stopping' }],
    ['failing', { volumes: [sampleVolume({ state: 'stalled' })] }],
    ['failing', { volumes: [sampleVolume({ lostBytes: 512 })] }],
  ])('is %s in case %#, and the route says so', async (expected, changes) => {
    const status = sampleStatus(changes);
    expect(healthOf(status).problems).toHaveLength(expected === 'ok' ? 0 : 1);
    const address = { host: '127.0.0.1', port: 0 };
    const server = await startMetricsServer({
      address,
      status: async () => status,
      requests: new RequestStats(),
      log: SILENT_LOG,
    });
    onTestFinished(() => server.close());
    const response = await fetch(`http://127.0.0.1:${server.address.port}/health`);
    expect([response.status, (await response.json()).status]).toEqual([expected === 'failing' ? 503 : 200, expected]);
    expect(await renderMetrics(status, new RequestStats())).toContain(`hibachi_health{status="${expected}"} 1`);
  });

  it('is logged when a fault begins or ends, and not at each step of a rebuild', async () => {
    vi.useFakeTimers();
    onTestFinished(() => void vi.useRealTimers());
    const mirror = (summary) => ({ cacheArray: { device: '/dev/md1', state: 'degraded', summary } });
    const moments = [
      {},
      mirror('1%'),
      mirror('2%'),
      { ...mirror('3%'), volumes: [sampleVolume({ state: 'stalled' })] },
    ];
    const lines = [];
    const log = Object.fromEntries(
      ['info', 'warn', 'error'].map((level) => [level, (_, text) => lines.push(`${level} ${text}`)]),
    );
    const stop = logHealthChanges(async () => sampleStatus(moments.shift()), log);
    await vi.advanceTimersByTimeAsync(10_000);
    stop();
    expect(lines).toEqual([
      'warn health is degraded; the array /dev/md1 of the cache is degraded: 1%',
      'error health is failing; volume default is stalled; the array /dev/md1 of the cache is degraded: 3%',
      'info health is ok',
    ]);
  });
});

describe('the recorder', () => {
  const withoutTimes = (path) => readFileSync(path, 'utf8').replace(/^\d{18},/gm, '');

  it('writes reads and writes as MSR lines, with Windows ticks', async () => {
    const path = join(scratchFolder(), 'live.csv');
    const recorder = await Recorder.open(path, SILENT_LOG);
    const { table, device } = watched(recorder);
    device.write(2 ** 44 + 512, PAGE);
    device.flush();
    await table.find('second').device.hold(0, 512, async (held) => held.read(0, PAGE.subarray(0, 512)));
    await recorder.close();
    expect(withoutTimes(path)).toBe('hibachi,0,Write,17592186044928,4096,0\nhibachi,1,Read,0,512,0\n');
    const unixMs = Number(BigInt(readFileSync(path, 'utf8').slice(0, 18)) / 10_000n) + Date.UTC(1601, 0);
    expect(Math.abs(unixMs - Date.now())).toBeLessThan(120_000);
  });

  it('goes on after an earlier recording, less a line that was cut short', async () => {
    const path = join(scratchFolder(), 'live.csv');
    for (const offset of [0, 4096]) {
      const recorder = await Recorder.open(path, SILENT_LOG);
      watched(recorder).device.read(offset, PAGE);
      await recorder.close();
      if (offset === 0) appendFileSync(path, '1344');
    }
    expect(withoutTimes(path)).toBe('hibachi,0,Read,0,4096,0\nhibachi,0,Read,4096,4096,0\n');
  });

  it('leaves any other file as it is', async () => {
    const path = join(scratchFolder(), 'notes.txt');
    writeFileSync(path, 'precious');
    await expect(Recorder.open(path, SILENT_LOG)).rejects.toThrow(/holds something else.*a new file/);
    expect(readFileSync(path, 'utf8')).toBe('precious');
  });

  it('drops requests, and never waits, when the file hangs', () => {
    const recorder = new Recorder({ appendFile: () => new Promise(() => undefined) }, 0, SILENT_LOG);
    const { device } = watched(recorder);
    const sector = PAGE.subarray(0, 512);
    let waited = 0;
    for (let count = 0; count < 2 ** 18 + 5; count++) if (device.read(0, sector)) waited++;
    expect({ waited, ...recorder.status() }).toEqual({ waited: 0, requests: 0, dropped: 5 });
  });

  it('stops at a whole line when the disk fills, and the hosts go on', async () => {
    const file = { appendFile: () => Promise.reject(new Error('ENOSPC')), truncate: vi.fn(async () => undefined) };
    const recorder = new Recorder(file, 470, SILENT_LOG);
    const { device } = watched(recorder);
    device.read(0, PAGE);
    await vi.waitUntil(() => recorder.status().problem, 20_000);
    expect(device.read(0, PAGE)).toBeUndefined();
    expect(file.truncate).toHaveBeenCalledWith(470);
    expect(recorder.status()).toEqual({ requests: 0, dropped: 2, problem: 'ENOSPC' });
  });
});

describe('top', () => {
  it('scales a sparkline to its largest value, or to a given one', () => {
    expect(sparkline([0, 1, 4, undefined, 8])).toBe(' ▁▄ █');
    expect(sparkline([0.5], 1)).toBe('▄');
  });

  it("shows read-ahead's use and waste, and the array's requests for each host request", () => {
    const dashboard = new Dashboard('cache', sampleStatus({ readAheadUsed: 10 }));
    const volumes = [sampleVolume({ hostRequests: 100, arrayReads: 20, arrayWrites: 5 })];
    dashboard.update(
      sampleStatus({ uptimeSeconds: 12, readAheadUsed: 522, readAheadWasted: 2, obpTarget: 0.4, volumes }),
    );
    expect(dashboard.lines(100).join('\n')).toMatch(
      /per host +0\.25.*\n.*used +1 MiB\/s.*\n.*wasted +4 KiB\/s[^]*target +40\.0%/,
    );
  });

  it('shows rates between two looks, within the width, and no control characters', () => {
    const name = 'a\x1b[2J';
    const dashboard = new Dashboard('cache', sampleStatus({ volumes: [sampleVolume({ name, pageReads: 100 })] }));
    dashboard.update(
      sampleStatus({ uptimeSeconds: 12, volumes: [sampleVolume({ name, pageReads: 612, readHits: 128 })] }),
    );
    const text = dashboard.lines(100).join('\n');
    expect(text).toMatch(/Host reads +1 MiB\/s +█/);
    expect(text).toMatch(/Read hits +25\.0% +▂/);
    expect(text).not.toContain('\x1b');
    expect(Math.max(...dashboard.lines(30).map((line) => line.length))).toBeLessThanOrEqual(30);
  });
});
