/** Wires a cache to everything that listens for it: the front ends, the metrics and the recorder. */
import { formatAddress } from '../net/address.js';
import type { Log } from '../base/log.js';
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
  type RunningFrontEnd,
} from '../frontend/registry.js';
import type { ServeSettings } from './settings.js';

export class Listeners implements Serving {
  readonly memoryBytes: number;
  phase: Serving['phase'] = 'open';
  private readonly servers: RunningFrontEnd[] = [];
  private metrics: MetricsServer | undefined;
  private recorder: Recorder | undefined;

  /** Refuses bad settings, so that they do not wait for recovery. */
  constructor(
    private readonly settings: ServeSettings,
    private readonly log: Log,
  ) {
    for (const frontEnd of FRONT_ENDS) frontEnd.check(this.optionsOf(frontEnd));
    const recorderBytes = settings.record === undefined ? 0 : RECORDER_BYTES;
    this.memoryBytes = frontEndMemoryBytes((frontEnd) => this.optionsOf(frontEnd)) + recorderBytes;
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
    for (const frontEnd of FRONT_ENDS) {
      const options = { ...this.optionsOf(frontEnd), log };
      if (options.addresses.length > 0) this.servers.push(await frontEnd.start(exports, options));
    }
    this.phase = 'serving';
  }

  uris(volume: string): string[] {
    return this.servers.flatMap((server) => server.uris(volume));
  }

  hosts(volume: string): string[] {
    return this.servers.flatMap((server) => server.hosts(volume));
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
    await Promise.all(this.servers.splice(0).map((server) => server.close()));
  }

  async close(): Promise<void> {
    this.metrics?.close();
    await this.dismissHosts();
    await this.recorder?.close();
  }

  private optionsOf({ name }: FrontEnd): FrontEndOptions {
    const { addresses, given, 'local-user': localUsers } = this.settings;
    return { addresses: addresses[name], settings: given, localUsers };
  }
}
