import { HibachiError } from '../../src/base/errors.js';
import { findServer } from '../../src/server/control/client.js';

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
