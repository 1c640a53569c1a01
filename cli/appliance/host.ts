/** What the commands give the control layer from above it. */
import { Option } from 'commander';
import { arrayHealth, describeArray } from '../../raid/describe.js';
import { choice } from '../../src/base/setting.js';
import type { ArrayProbe } from '../../src/server/backings.js';
import type { CacheOptions } from '../../src/server/cache.js';
import { parsedBy } from '../options.js';
import { COMMAND_LOG } from '../../src/server/server-log.js';

export const MD_ARRAYS: ArrayProbe = { describeArray, arrayHealth };

/** For a command that opens the cache itself, having found no server. */
export const WITHOUT_SERVER: CacheOptions = { arrays: MD_ARRAYS, log: COMMAND_LOG };

export const NOT_DURABLE =
  'the cache is not durable: it lies in memory, so a power cut or a reboot loses its dirty data. Use it only for trials';

export const TRUST = {
  type: choice(['cache', 'backing']),
  help: 'which side wins if an array was changed behind the cache',
};

export type TrustFlag = Pick<CacheOptions, 'trust'>;

export function trustOption(): Option {
  const help = `with no server running: ${TRUST.help}`;
  return new Option(`--trust <${TRUST.type.placeholder}>`, help).argParser(parsedBy(TRUST.type.parse));
}
