import { HibachiError } from '../base/errors.js';
import type { Backing } from '../block/backing.js';
import type { DriverInfo } from '../store/devices.js';

/** Keeps a cache that a reboot erases from standing before a backing that outlasts it, unless the operator accepts that. */
export class VolatileGuard {
  /** The last one, if there was any. */
  refusal: HibachiError | undefined;

  constructor(
    private readonly cachePath: string,
    private readonly cache: DriverInfo,
  ) {}

  /** Gives the backing back, or closes it and throws. */
  async admit(backing: Backing, accepted: boolean | undefined): Promise<Backing> {
    if (accepted || this.cache.durable || backing.info.volatile || backing.info.readOnly) return backing;
    await backing.close();
    throw (this.refusal = new HibachiError(
      `the cache ${this.cachePath} lies in memory and its backing ${backing.identity.location} does not: a reboot ` +
        'would lose writes that hosts were told are safe. Put the cache on a drive, or accept that with --volatile',
    ));
  }
}
