/** The process that `withScratchServer` starts: `format`, then `serve`. */
import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { messageOf } from '../../src/base/errors.js';
import { SILENT_LOG } from '../../src/base/log.js';
import { createCache } from '../../src/server/create-cache.js';
import { runServer } from '../../src/server/daemon.js';
import { resolveServeSettings } from '../../src/server/settings.js';
import type { ServerAnswer, ServerOrder } from './scratch-server.js';

// Without a listener, this signal makes Node open its debugger to every local user.
process.on('SIGUSR1', () => undefined);

const [{ folder, cachePath, sizeBytes, backing, settings }] = (await once(process, 'message')) as [ServerOrder];
const answer = (message: ServerAnswer): Promise<unknown> => new Promise((sent) => process.send!(message, sent));

// An evaluation that was killed cannot clean up.
process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
for (const event of ['disconnect', 'error']) process.on(event, () => process.exit(1));

try {
  const { durable } = await createCache(cachePath, { sizeBytes, volume: { name: 'default', backing }, volatile: true });
  const texts = { ...settings, cache: cachePath, volatile: 'on', 'keep-dirty': 'on', 'guard-memory': 'off' };
  const flags = Object.fromEntries(Object.entries(texts).map(([key, text]) => [key, [text]]));
  const log = { ...SILENT_LOG, level: 'silent' };
  await runServer(resolveServeSettings(flags), log, ([uri]) => void answer({ uri, isDurable: durable }));
} catch (error) {
  await answer({ error: messageOf(error) });
}
process.exit();
