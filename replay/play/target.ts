import { isNbdUri, openNbdBacking } from '../../src/backing/nbd-backing.js';
import { openBacking } from '../../src/backing/open.js';
import type { Backing } from '../../src/block/backing.js';
import { HibachiError } from '../../src/base/errors.js';
import { findServer } from '../../src/server/control/client.js';

/** Opens a file, a device or an NBD URI to replay on. One that is mounted, or behind a running cache, is refused. */
export function openTarget(location: string): Promise<Backing> {
  // A client that reconnected and wrote again would hide the very losses that a replay looks for.
  if (isNbdUri(location)) return openNbdBacking(location, { reconnect: false });
  // Nothing has to find a target again, so a device with no identity of its own will do.
  return openBacking(location, { id: 'replay' });
}

/** Finds the cache's server now, so that a wrong path is refused before a replay and not after it. */
export async function drainOf(cachePath: string): Promise<() => Promise<number>> {
  const server = await findServer(cachePath);
  if (!server)
    throw new HibachiError(`no server is running on ${cachePath}: give --drain the cache that serves the target`);
  return async () => {
    const { complete, drainedBytes } = await server.drain({});
    if (complete) return drainedBytes;
    throw new HibachiError(`${cachePath} could not be drained: run hibachi flush on it to see what is left and why`);
  };
}
