/** A server's life: recover, serve until a signal, drain, close. */
import { HibachiError } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { guardAgainstMemoryPressure, notifyServiceManager } from '../linux/process.js';
import { shellWord } from '../base/shell-word.js';
import { formatSize } from '../base/units.js';
import { Cache } from './cache.js';
import type { LiveStatus } from './control/service.js';
import type { DrainReport } from '../engine/management.js';
import { print } from '../../cli/output.js';
import { FrontEnds } from './listeners.js';
import { MD_ARRAYS, NOT_DURABLE } from '../../cli/appliance/host.js';
import { requireComplete, withDrainProgress } from '../../cli/appliance/reports.js';
import type { ServeSettings } from './settings.js';
import { catchStopSignals } from './signals.js';

const DRAIN_NEWS_MS = 10_000;

export async function runServer(settings: ServeSettings, log: Log): Promise<void> {
  const frontEnds = new FrontEnds(settings, log);
  const signals = catchStopSignals();
  const cache = await openCache(settings, log);
  let report: DrainReport | undefined;
  try {
    checkVolumes(await cache.status(), settings, log);
    await frontEnds.start(cache);
    if (settings['guard-memory']) guardMemory(log);
    announce(await cache.status(), frontEnds, log);

    log.info({ signal: await signals.first }, 'stopping');
    notifyServiceManager('STOPPING=1');
    const stop = frontEnds.dismissHosts().then(() => (settings['keep-dirty'] ? undefined : drain(cache, log)));
    report = await Promise.race([stop, signals.second]);
  } finally {
    await Promise.all([frontEnds.close(), cache.close()]);
  }
  if (report) requireComplete(report, settings.cache);
  const { dirtyBytes } = await cache.status();
  if (dirtyBytes === 0) return log.info({ dirtyBytes }, 'stopped: the arrays hold everything');
  log.warn(
    { dirtyBytes },
    `stopped with ${formatSize(dirtyBytes)} of dirty data in the cache: the array alone is incomplete until ` +
      `"hibachi flush ${shellWord(settings.cache)}"`,
  );
}

function openCache(settings: ServeSettings, log: Log): Promise<Cache> {
  const { geometry, trust, driver, completion } = settings;
  const geometryFor = (name: string | undefined): (typeof geometry)[number] | undefined =>
    geometry.findLast(({ volume }) => volume === name);
  return Cache.open(settings.cache, {
    dramBytes: settings.dram,
    settings: settings.overrides,
    trust,
    driver,
    completion,
    ioUring: settings['io-uring'],
    arrays: MD_ARRAYS,
    geometryOf: (volume) => (geometryFor(volume) ?? geometryFor(undefined))?.geometry,
    log,
  });
}

/** One volume that is missing does not stop the others. With none to serve, a start would only hide the fault. */
function checkVolumes({ volumes, device }: LiveStatus, settings: ServeSettings, log: Log): void {
  if (volumes.length > 0 && volumes.every(({ state }) => state === 'missing')) {
    throw new HibachiError(volumes.map(({ name, problem }) => `cannot serve volume ${name}: ${problem}`).join('\n'));
  }
  if (volumes.length === 0)
    log.warn({}, `the cache has no volumes: add one with "hibachi attach ${shellWord(settings.cache)}"`);
  if (!device.durable) log.warn({ cache: settings.cache }, NOT_DURABLE);
  for (const { volume } of settings.geometry) {
    if (volume === undefined || volumes.some(({ name }) => name === volume)) continue;
    log.warn({ volume }, '--geometry names a volume that the cache does not have');
  }
}

/** An ordinary user cannot have these guards, nor mount an export, so only root hears that they are missing. */
function guardMemory(log: Log): void {
  for (const warning of guardAgainstMemoryPressure()) {
    log[process.geteuid!() === 0 ? 'warn' : 'debug']({}, `${warning}. This matters only if this host mounts an export`);
  }
}

function announce(status: LiveStatus, frontEnds: FrontEnds, log: Log): void {
  const { version, policy, dramBytes, nvramBytes, dirtyBytes, device } = status;
  const [uris, metrics] = [status.volumes.flatMap((volume) => volume.uris), frontEnds.metricsUrl()];
  const sizes = `${formatSize(dramBytes)} of DRAM and ${formatSize(nvramBytes)} of NVRAM`;
  log.info({ version, policy, persistence: device.persistence, dirtyBytes, metrics }, `serving with ${sizes}`);
  if (uris.length > 0) print(uris.join('\n'));
  notifyServiceManager(`READY=1\nSTATUS=Serving with ${sizes}`);
}

async function drain(cache: Cache, log: Log): Promise<DrainReport> {
  const tell = async (): Promise<void> => {
    const { dirtyBytes, drainSeconds } = await cache.status();
    if (dirtyBytes === 0) return;
    const news = `draining ${formatSize(dirtyBytes)}`;
    notifyServiceManager(`STATUS=${news}\nEXTEND_TIMEOUT_USEC=${3 * DRAIN_NEWS_MS * 1000}`);
    log.info({ dirtyBytes, drainSeconds }, `${news}; a second signal stops at once and keeps it in the cache`);
  };
  await tell();
  // A terminal has the progress bar instead.
  const timer = process.stderr.isTTY ? undefined : setInterval(() => void tell(), DRAIN_NEWS_MS).unref();
  return withDrainProgress(cache, undefined, () => cache.drain()).finally(() => clearInterval(timer));
}
