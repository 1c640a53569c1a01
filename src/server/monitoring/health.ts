/** The one account of a server's health. `status`, `top`, `/health`, the metrics and the log all give this. */
import type { Log } from '../../base/log.js';
import { formatSize } from '../../base/units.js';
import type { ArrayState, Health, LiveStatus } from '../control/service.js';

const WATCH_EVERY_MS = 1000;

type Facts = Omit<LiveStatus, 'health'>;

interface Fault {
  readonly level: Exclude<Health['status'], 'ok'>;
  /** It stays the same for as long as the fault lasts. */
  readonly what: string;
  /** It may change from moment to moment, as a rebuild's progress does. */
  readonly detail?: string;
}

function* arrayFaults(array: ArrayState | undefined, owner: string): Generator<Fault> {
  if (!array || array.state === 'ok') return;
  const level = array.state === 'degraded' ? 'degraded' : 'failing';
  yield { level, what: `the array ${array.device} of ${owner} is ${array.state}`, detail: array.summary };
}

function* faultsOf(status: Facts): Generator<Fault> {
  const level = 'failing';
  if (status.cacheState !== 'ok')
    yield { level, what: `the cache device is ${status.cacheState}`, detail: status.cacheProblem };
  if (status.cacheReadProblem !== undefined && status.cacheState === 'ok')
    yield { level: 'degraded', what: 'reads of the cache device fail', detail: status.cacheReadProblem };
  yield* arrayFaults(status.cacheArray, 'the cache');
  if (status.phase === 'stopping') yield { level, what: 'the server is stopping' };
  for (const { name, state, problem, claimProblem, lostBytes, array } of status.volumes) {
    if (state !== 'ok') yield { level, what: `volume ${name} is ${state}`, detail: problem };
    if (lostBytes > 0)
      yield { level, what: `volume ${name} has lost data`, detail: `${formatSize(lostBytes)} on the cache device` };
    if (claimProblem) yield { level: 'degraded', what: `the claim on volume ${name} is behind`, detail: claimProblem };
    yield* arrayFaults(array, `volume ${name}`);
  }
  if (!status.device.durable)
    yield { level: 'degraded', what: 'the cache is not durable', detail: 'a power cut or reboot loses its dirty data' };
}

export function healthOf(status: Facts): Health {
  const faults = [...faultsOf(status)];
  const worstFirst = (['failing', 'degraded'] as const).flatMap((level) =>
    faults.filter((each) => each.level === level),
  );
  return {
    status: worstFirst.at(0)?.level ?? 'ok',
    problems: worstFirst.map(({ what, detail }) => (detail === undefined ? what : `${what}: ${detail}`)),
  };
}

/** Logs the health whenever a fault begins or ends. Returns the function that stops that. */
export function logHealthChanges(readStatus: () => Promise<Facts>, log: Log): () => void {
  let logged = '';
  const look = async (): Promise<void> => {
    const status = await readStatus();
    const faults = Array.from(faultsOf(status), ({ what }) => what).join('\n');
    if (faults === logged) return;
    logged = faults;
    const { status: health, problems } = healthOf(status);
    const level = ({ ok: 'info', degraded: 'warn', failing: 'error' } as const)[health];
    log[level]({ health }, [`health is ${health}`, ...problems].join('; '));
  };
  void look();
  const timer = setInterval(() => void look(), WATCH_EVERY_MS).unref();
  return () => clearInterval(timer);
}
