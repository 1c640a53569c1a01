/** Wires a cache to everything that listens for it: NBD, iSCSI, the metrics and the recorder. */
import { formatAddress } from '../net/address.js';
import type { Log } from '../base/log.js';
import type { Cache, Serving } from './cache.js';
import type { MetricsServer } from './monitoring/metrics-server.js';
import { observeExports } from './monitoring/observed-exports.js';
import { Recorder, type RecordingStatus } from './monitoring/recorder.js';
import { RequestStats } from './monitoring/request-stats.js';
import { checkIscsiAccess, startIscsiServer } from '../frontend/iscsi/server.js';
import { loadIscsiOptions, type IscsiTargetOptions } from '../frontend/iscsi/settings.js';
import { checkNbdOptions, startNbdServer } from '../frontend/nbd/server.js';
import type { ServeSettings } from './settings.js';

export class FrontEnds implements Serving {
  stopping = false;
  private readonly iscsiOptions: IscsiTargetOptions;
  private readonly servers: { uris(volume: string): string[]; close(): Promise<void> }[] = [];
  private metrics: MetricsServer | undefined;
  private recorder: Recorder | undefined;

  /** Refuses bad settings, so that they do not wait for recovery. */
  constructor(
    private readonly settings: ServeSettings,
    private readonly log: Log,
  ) {
    checkNbdOptions({ addresses: settings.nbd, settings: settings.given });
    this.iscsiOptions = loadIscsiOptions(settings.given, log);
    checkIscsiAccess(settings.iscsi, this.iscsiOptions);
  }

  async start(cache: Cache): Promise<void> {
    const { log } = this;
    const { nbd, iscsi, metrics, record, given } = this.settings;
    const requests = metrics && new RequestStats();
    if (record !== undefined) this.recorder = await Recorder.open(record, log);
    const watchers = [requests, this.recorder].filter((watcher) => watcher !== undefined);
    const exports = observeExports(cache.exports, watchers);
    if (metrics && requests) {
      // prom-client is slow to load, and a restart is what hosts wait for.
      const { startMetricsServer } = await import('./monitoring/metrics-server.js');
      this.metrics = await startMetricsServer({ address: metrics, status: () => cache.status(), requests, log });
    }
    if (nbd.length > 0) this.servers.push(await startNbdServer({ exports, addresses: nbd, settings: given, log }));
    if (iscsi.length > 0)
      this.servers.push(await startIscsiServer({ ...this.iscsiOptions, exports, addresses: iscsi, log }));
    cache.serving = this;
  }

  uris(volume: string): string[] {
    return this.stopping ? [] : this.servers.flatMap((server) => server.uris(volume));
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
    this.stopping = true;
    await Promise.all(this.servers.splice(0).map((server) => server.close()));
  }

  async close(): Promise<void> {
    this.metrics?.close();
    await this.dismissHosts();
    await this.recorder?.close();
  }
}
