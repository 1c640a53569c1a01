import type { BackingIdentity } from './backing.js';

/** What this host remembers of the cache that last had a backing. It lies outside the cache, and outlasts a reboot. */
export interface HostClaim {
  /** The cache's format id, in hexadecimal. Copies of a cache share it. */
  readonly cacheId: string;
  /** Where the cache was last seen, for messages. */
  readonly cachePath: string;
  readonly volume: string;
  /** The backing alone may be incomplete, and nothing else may use it. */
  readonly held: boolean;
  /** Never ahead of the cache's own, unless that cache is an old copy. */
  readonly generation: number;
  /** The cache device failed, so it could not record what was written to the backing afterwards. */
  readonly cacheFailed?: boolean;
}

/** The claims of one host, by backing. Calls reject with a `HibachiError` that names the cause and the next step. */
export interface HostClaims {
  read(backing: BackingIdentity): Promise<HostClaim | undefined>;
  /** Durable when it resolves. A crash leaves the old claim or the new one. */
  write(backing: BackingIdentity, claim: HostClaim): Promise<void>;
}
