import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { PACKAGE_ROOT } from '../../src/base/version.js';
import { METRICS } from '../../src/server/monitoring/metrics.js';
import { run, scratchFolder } from '../support/run.js';
import { serve, succeed } from '../support/serve.js';
import { describeWith } from '../support/tools.js';
import { connect, DATA, DATA_AT, MIB, newCache, readFrom, STAY_DIRTY, until } from './fixtures.js';

const [ALERTS, DASHBOARD, PAGE] = [
  'packaging/prometheus/alerts.yml',
  'packaging/grafana/hibachi.json',
  'docs/monitoring.md',
].map((path) => join(PACKAGE_ROOT, path));
const namesIn = (path) =>
  readFileSync(path, 'utf8')
    .match(/\b(hibachi|process)_\w+/g)
    .map((name) => name.replace(/_(bucket|count|sum)$/, ''));
const NAMES = METRICS.map(([name]) => name);

describe('what is shipped', () => {
  it.each([ALERTS, DASHBOARD, PAGE])('uses only metrics that exist, case %#', (path) => {
    expect(namesIn(path).filter((name) => !NAMES.includes(name))).toEqual([]);
  });
});

describeWith(['promtool'], 'Prometheus', () => {
  it("accepts a live server's metrics; top and the recording tell the same story", async () => {
    const { cache, folder } = await newCache();
    const trace = join(folder, 'live.csv');
    const server = await serve(cache, ['--metrics', '127.0.0.1:0', '--record', trace, ...STAY_DIRTY]);
    const host = await connect(server.uri);
    await host.write(DATA_AT, DATA);
    await readFrom(host, 0, 8192);
    const [url] = await until(() => /http:[^"]+/.exec(server.log()));
    const text = await (await fetch(url)).text();
    expect(await run('promtool', ['check', 'metrics'], { input: text })).toEqual({ code: 0, stdout: '', stderr: '' });
    expect(text).toContain('\nhibachi_dirty_bytes 20480\n');
    expect(text).toContain('\nhibachi_request_duration_seconds_count{volume="default",op="write"} 1\n');
    expect(await (await fetch(new URL('/health', url))).json()).toEqual({ status: 'ok', problems: [] });
    expect(await succeed(['top', cache, '--count', '1', '--interval', '50ms'])).toMatch(/Dirty +20 KiB +▁/);

    await server.stop();
    const stats = JSON.parse(await succeed(['trace', 'stats', trace, '--json']));
    expect(stats).toMatchObject({ format: 'msr', reads: 1, writes: 1, pageReads: 2, pageWrites: 5 });
  });

  it("has read-ahead's use and the gate's target, as status does", async () => {
    const { cache } = await newCache();
    const server = await serve(cache, ['--metrics', '127.0.0.1:0', '--read-ahead', '64K', '--obp', '25']);
    const host = await connect(server.uri);
    for (const page of [0, 1, 2, 3]) await readFrom(host, 8 * MIB + 4096 * page, 4096);
    const [url] = await until(() => /http:[^"]+/.exec(server.log()));
    expect((await (await fetch(url)).text()).match(/^hibachi_(read_ahead|obp_target).*/gm)).toEqual([
      'hibachi_obp_target_ratio 0.25',
      'hibachi_read_ahead_pages_total 15',
      'hibachi_read_ahead_outcome_pages_total{outcome="used"} 3',
      'hibachi_read_ahead_outcome_pages_total{outcome="wasted"} 0',
    ]);
    expect(await succeed(['status', cache])).toMatch(
      /target 25\.0%[^]*Read-ahead +15 pages, 20\.0% used, 0\.0% wasted[^]*0\.25 reads and writes for each host/,
    );
  });

  it("accepts the alert rules and the dashboard's queries", async () => {
    const queries = JSON.parse(readFileSync(DASHBOARD, 'utf8')).panels.flatMap(({ targets }) => targets);
    const rules = queries.map(({ expr }, index) => ({
      record: `panel:${index}`,
      expr: expr.replaceAll('$__rate_interval', '1m'),
    }));
    const path = join(scratchFolder(), 'panels.yml');
    writeFileSync(path, JSON.stringify({ groups: [{ name: 'panels', rules }] }));
    expect(await run('promtool', ['check', 'rules', ALERTS, path])).toMatchObject({ code: 0, stderr: '' });
  });
});
