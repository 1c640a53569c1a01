/** Wires a cache to everything that listens for it: the front ends, the metrics and the recorder. */
import { formatAddress } from '../net/address.js';
import { AllowList } from '../net/allow-list.js';
import type { Log } from '../base/log.js';
import type { ExportTable } from '../block/export.js';
import type { Cache, Serving } from './cache.js';
import type { MetricsServer } from './monitoring/metrics-server.js';
import { observeExports } from './monitoring/observed-exports.js';
import { Recorder, RECORDER_BYTES, type RecordingStatus } from './monitoring/recorder.js';
import { RequestStats } from './monitoring/request-stats.js';
import {
  FRONT_ENDS,
  frontEndMemoryBytes,
  type FrontEnd,
  type FrontEndOptions,
  type PreparedReload,
  type RunningFrontEnd,
} from '../frontend/registry.js';
import type { ServeSettings } from './settings.js';

type OptionsOf = (frontEnd: FrontEnd) => FrontEndOptions;

export class Listeners implements Serving {
  memoryBytes: number;
  phase: Serving['phase'] = 'open';
  private readonly prepared = new Map<FrontEnd, (exports: ExportTable) => Promise<RunningFrontEnd>>();
  private readonly servers = new Map<FrontEnd, RunningFrontEnd>();
  private readonly allow: AllowList | undefined;
  private metrics: MetricsServer | undefined;
  private recorder: Recorder | undefined;

  /** Refuses bad settings, so that they do not wait for recovery. */
  constructor(
    private readonly settings: ServeSettings,
    private readonly log: Log,
  ) {
    this.allow = readAllowList(settings);
    const optionsOf = frontEndOptions(settings, this.allow, log);
    for (const frontEnd of FRONT_ENDS) {
      const start = frontEnd.prepare(optionsOf(frontEnd));
      if (settings.addresses[frontEnd.name].length > 0) this.prepared.set(frontEnd, start);
    }
    this.memoryBytes = this.peakMemoryBytes(optionsOf);
  }

  async start(cache: Cache): Promise<void> {
    const { log } = this;
    const { metrics, record } = this.settings;
    const requests = metrics && new RequestStats();
    if (record !== undefined) this.recorder = await Recorder.open(record, log);
    const watchers = [requests, this.recorder].filter((watcher) => watcher !== undefined);
    const exports = observeExports(cache.exports, watchers);
    if (metrics && requests) {
      // prom-client is slow to load, and a restart is what hosts wait for.
      const { startMetricsServer } = await import('./monitoring/metrics-server.js');
      this.metrics = await startMetricsServer({ address: metrics, status: () => cache.status(), requests, log });
    }
    for (const [frontEnd, start] of this.prepared) this.servers.set(frontEnd, await start(exports));
    const volumes = this.allow?.unknownVolumes((await cache.status()).volumes.map(({ name }) => name)) ?? [];
    if (volumes.length > 0) log.warn({ volumes }, 'the allow list names volumes that the cache does not have');
    this.phase = 'serving';
  }

  /** Throws for a bad file, and changes nothing. */
  prepareReload(settings: ServeSettings): PreparedReload & Pick<AllowList, 'unknownVolumes'> {
    const allow = readAllowList(settings);
    const optionsOf = frontEndOptions(settings, allow, this.log);
    const reloads = [...this.servers].map(([frontEnd, server]) => server.prepareReload(optionsOf(frontEnd)));
    return {
      unknownVolumes: (names) => allow?.unknownVolumes(names) ?? [],
      changes: () => reloads.flatMap((reload) => reload.changes()),
      apply: async () => {
        this.memoryBytes = this.peakMemoryBytes(optionsOf);
        await Promise.all(reloads.map((reload) => reload.apply()));
      },
    };
  }

  uris(volume: string): string[] {
    return [...this.servers.values()].flatMap((server) => server.uris(volume));
  }

  hosts(volume: string): string[] {
    return [...this.servers.values()].flatMap((server) => server.hosts(volume));
  }

  metricsUrl(): string | undefined {
    const address = this.metrics?.address;
    return address && ('path' in address ? formatAddress(address) : `http://${formatAddress(address)}/metrics`);
  }

  recording(): RecordingStatus | undefined {
    return this.recorder?.status();
  }

  /** The metrics stay, so that the drain can be watched. */
  async dismissHosts(): Promise<void> {
    this.phase = 'stopping';
    const servers = [...this.servers.values()];
    this.servers.clear();
    await Promise.all(servers.map((server) => server.close()));
  }

  async close(): Promise<void> {
    this.metrics?.close();
    await this.dismissHosts();
    await this.recorder?.close();
  }

  private peakMemoryBytes(optionsOf: OptionsOf): number {
    return frontEndMemoryBytes(optionsOf) + (this.settings.record === undefined ? 0 : RECORDER_BYTES);
  }
}

function readAllowList({ 'allow-file': path }: ServeSettings): AllowList | undefined {
  return path === undefined ? undefined : AllowList.read(path);
}

function frontEndOptions(settings: ServeSettings, allow: AllowList | undefined, log: Log): OptionsOf {
  const { addresses, given, 'local-user': localUsers } = settings;
  return ({ name }) => ({ addresses: addresses[name], settings: given, localUsers, allow, log });
}
