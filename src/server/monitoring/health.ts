import { formatSize } from '../../base/units.js';
import type { LiveStatus } from '../control/service.js';

export interface Health {
  /** `failing`: hosts get errors or wait, or data is lost. `degraded`: all is served, with less protection. */
  readonly status: 'ok' | 'degraded' | 'failing';
  readonly problems: readonly string[];
}

export function healthOf(status: LiveStatus): Health {
  const failures: string[] = [];
  const warnings: string[] = [];
  if (status.cacheProblem !== undefined) failures.push(`the cache device is failing: ${status.cacheProblem}`);
  if (status.phase === 'stopping') failures.push('the server is stopping');
  if (!status.device.durable) warnings.push('the cache is not durable: a power cut or reboot loses its dirty data');
  for (const { name, state, problem, lostBytes, array } of status.volumes) {
    if (state !== 'ok') failures.push(`volume ${name} is ${state}${problem === undefined ? '' : `: ${problem}`}`);
    if (lostBytes > 0) failures.push(`volume ${name} has lost ${formatSize(lostBytes)} to damage on the cache device`);
    if (!array || array.state === 'ok') continue;
    const problems = array.state === 'degraded' ? warnings : failures;
    problems.push(`the array ${array.device} of volume ${name} is ${array.summary}`);
  }
  const overall = failures.length > 0 ? 'failing' : warnings.length > 0 ? 'degraded' : 'ok';
  return { status: overall, problems: [...failures, ...warnings] };
}
