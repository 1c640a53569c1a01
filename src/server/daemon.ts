/** A server's life: recover, serve until a signal, drain, close. */
import { HibachiError } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { guardAgainstMemoryPressure, notifyServiceManager } from '../linux/process.js';
import { shellWord } from '../base/shell-word.js';
import { formatSize, formatTime } from '../base/units.js';
import { Cache } from './cache.js';
import type { LiveStatus } from './control/service.js';
import type { DrainReport } from '../engine/management.js';
import { requireComplete } from './drain-report.js';
import { Listeners } from './listeners.js';
import { logHealthChanges } from './monitoring/health.js';
import { Reloader } from './reload.js';
import type { ServerLog } from './server-log.js';
import type { ServeSettings } from './settings.js';
import { catchStopSignals } from './signals.js';
import { combineTrust } from './trust.js';

const NEWS_EVERY_MS = 5000;
/** How long systemd is asked to wait for the next news of a recovery or a drain. */
const PATIENCE_MS = 120_000;

/** Resolves when a signal has stopped the server. `onReady` hears where hosts can connect. */
export async function runServer(
  settings: ServeSettings,
  log: ServerLog,
  onReady: (uris: string[]) => void,
): Promise<void> {
  const listeners = new Listeners(settings, log);
  const reloader = new Reloader(settings, listeners, log);
  const signals = catchStopSignals();
  feedWatchdog();
  const cache = await openCache(settings, listeners, reloader, log);
  let report: DrainReport | undefined;
  try {
    checkVolumes(await cache.status(), settings, log);
    await listeners.start(cache);
    if (settings['guard-memory']) guardMemory(log);
    const status = await cache.status();
    announce(status, listeners, log);
    onReady(status.volumes.flatMap(({ uris }) => uris));

    const stopWatching = logHealthChanges(() => cache.status(), log);
    const signal = await signals.first;
    log.info({ signal }, 'stopping');
    stopWatching();
    notifyServiceManager('STOPPING=1');
    const stop = listeners.dismissHosts().then(() => (reloader.inForce['keep-dirty'] ? undefined : drain(cache, log)));
    report = await Promise.race([stop, signals.second]);
  } finally {
    await Promise.all([listeners.close(), cache.close()]);
  }
  if (report) requireComplete(report, settings.cache);
  logStop(await cache.status(), settings, log);
}

/** The last line says whether the arrays may now be used alone. */
function logStop({ dirtyBytes, volumes }: LiveStatus, settings: ServeSettings, log: Log): void {
  const held = volumes.filter((volume) => volume.held).map(({ name }) => name);
  const flush = `"hibachi flush ${shellWord(settings.cache)}"`;
  const fields = { dirtyBytes, held };
  if (dirtyBytes > 0) {
    const dirty = `${formatSize(dirtyBytes)} of dirty data`;
    log.warn(fields, `stopped with ${dirty} in the cache: the array alone is incomplete until ${flush}`);
  } else if (held.length > 0) {
    const message = `stopped with nothing dirty and ${held.join(', ')} still held: run ${flush} before using an array alone`;
    log[settings.hold ? 'info' : 'warn'](fields, message);
  } else {
    log.info(fields, 'stopped: the arrays hold everything, and are released');
  }
}

/** Keeps systemd waiting for as long as recovery gets on, and tells of one that takes long. */
function recoveryReporter(log: Log): (fraction: number) => void {
  let toldAtMs: number | undefined;
  return (fraction) => {
    if (toldAtMs !== undefined && performance.now() - toldAtMs < NEWS_EVERY_MS) return;
    const news = `recovering, ${Math.floor(100 * fraction)}% done`;
    askForTime(news);
    if (toldAtMs !== undefined) log.info({}, news);
    toldAtMs = performance.now();
  };
}

function openCache(settings: ServeSettings, listeners: Listeners, reloader: Reloader, log: Log): Promise<Cache> {
  const { geometry, trust, hold, volatile, driver, completion } = settings;
  const geometryFor = (name: string | undefined): (typeof geometry)[number] | undefined =>
    geometry.findLast(({ volume }) => volume === name);
  return Cache.open(settings.cache, {
    dramBytes: settings.dram,
    settings: settings.overrides,
    trust: combineTrust(trust),
    hold,
    onProgress: recoveryReporter(log),
    driver,
    completion,
    ioUring: settings['io-uring'],
    volatile,
    serving: listeners,
    reloader,
    geometryOf: (volume) => (geometryFor(volume) ?? geometryFor(undefined))?.geometry,
    log,
  });
}

/** One volume that is missing does not stop the others. With none to serve, a start would only hide the fault. */
function checkVolumes({ volumes }: LiveStatus, settings: ServeSettings, log: Log): void {
  if (volumes.length > 0 && volumes.every(({ state }) => state === 'missing')) {
    throw new HibachiError(volumes.map(({ name, problem }) => `cannot serve volume ${name}: ${problem}`).join('\n'));
  }
  if (volumes.length === 0)
    log.warn({}, `the cache has no volumes: add one with "hibachi attach ${shellWord(settings.cache)}"`);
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

function announce(status: LiveStatus, listeners: Listeners, log: Log): void {
  const { version, policy, dramBytes, nvramBytes, dirtyBytes, memoryNeededBytes, device } = status;
  const sizes = `${formatSize(dramBytes)} of DRAM and ${formatSize(nvramBytes)} of NVRAM`;
  const [persistence, metrics] = [device.persistence, listeners.metricsUrl()];
  log.info({ version, policy, persistence, dirtyBytes, memoryNeededBytes, metrics }, `serving with ${sizes}`);
  notifyServiceManager(`READY=1\nSTATUS=Serving with ${sizes}`);
}

/**
 * Shows systemd that the event loop turns, until the process ends. It asks nothing of health: a restart would not mend
 * a failing array, and would cut off the hosts of the other volumes.
 */
function feedWatchdog(): void {
  const { WATCHDOG_USEC, WATCHDOG_PID = process.pid } = process.env;
  const periodMs = Number(WATCHDOG_USEC) / 1000;
  if (!(periodMs > 0) || Number(WATCHDOG_PID) !== process.pid) return;
  setInterval(() => notifyServiceManager('WATCHDOG=1'), Math.min(periodMs / 4, NEWS_EVERY_MS)).unref();
}

function askForTime(news: string): void {
  notifyServiceManager(`STATUS=${news}\nEXTEND_TIMEOUT_USEC=${PATIENCE_MS * 1000}`);
}

async function drain(cache: Cache, log: Log): Promise<DrainReport> {
  const tell = async (): Promise<void> => {
    const { dirtyBytes, drainSeconds } = await cache.status();
    if (dirtyBytes === 0) return;
    const news = `draining ${formatSize(dirtyBytes)}${drainSeconds ? `, about ${formatTime(drainSeconds * 1000)}` : ''}`;
    askForTime(news);
    log.info({ dirtyBytes, drainSeconds }, `${news}; a second signal stops at once and keeps it in the cache`);
  };
  await tell();
  const timer = setInterval(() => void tell(), NEWS_EVERY_MS).unref();
  cache.interruptFreezes();
  return cache.drain().finally(() => clearInterval(timer));
}
