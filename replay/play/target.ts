import { isNbdUri, openNbdBacking } from '../../src/backing/nbd-backing.js';
import { openBacking } from '../../src/backing/open.js';
import type { Backing } from '../../src/block/backing.js';

/** Opens a file, a device or an NBD URI to replay on. One that is mounted, or behind a running cache, is refused. */
export function openTarget(location: string): Promise<Backing> {
  // A client that reconnected and wrote again would hide the very losses that a replay looks for.
  if (isNbdUri(location)) return openNbdBacking(location, { reconnect: false });
  // Nothing has to find a target again, so a device with no identity of its own will do.
  return openBacking(location, { id: 'replay' });
}
