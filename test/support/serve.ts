import { spawn } from 'node:child_process';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { parseSize } from '../../src/base/units.js';
import { sparseFile } from './loop-device.js';
import { HIBACHI, hibachi, scratchFolder } from './run.js';

/** Runs the program, and throws unless it succeeds. Gives its standard output. */
export async function succeed(args, options) {
  const { code, stdout, stderr } = await hibachi(args, options);
  if (code !== 0) throw new Error(`hibachi ${args.join(' ')} exited with ${code}: ${stderr}`);
  return stdout;
}

/** Formats a cache in front of a new sparse file, or of `backing`. Gives `{ folder, cache, backing }`. */
export async function makeCache({
  size = '16M',
  backingSize = '64M',
  backing,
  folder = scratchFolder(),
  args = [],
} = {}) {
  const cache = join(folder, 'cache.img');
  backing ??= sparseFile(parseSize(String(backingSize)), folder, 'array.img');
  await succeed(['format', cache, '--size', String(size), '--backing', backing, ...args]);
  return { folder, cache, backing };
}

export async function statusOf(cache) {
  return JSON.parse(await succeed(['status', cache, '--json']));
}

/**
 * Starts `hibachi serve` and waits for its URIs; without an address in `args`, NBD gets a free port. Gives `uri` (the
 * first), `uris`, `pid`, `log()`, `signal(name)`, and `stop(signal)`, `kill()` and `exited`, which each resolve to
 * `{ code, signal, stdout, stderr }`. The server is killed when the test ends, unless `outlivesTest` is set.
 */
export async function serve(cache, args = [], { outlivesTest = false, ...options } = {}) {
  const address = args.some((arg) => ['--nbd', '--iscsi', '--config'].includes(arg)) ? [] : ['--nbd', '127.0.0.1:0'];
  const words = [HIBACHI, 'serve', ...(cache ? [cache] : []), ...address, ...args];
  const child = spawn(process.execPath, words, { stdio: ['ignore', 'pipe', 'pipe'], ...options });
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) child[name].setEncoding('utf8').on('data', (text) => (output[name] += text));
  const exited = new Promise((resolve) => child.on('close', (code, signal) => resolve({ code, signal, ...output })));
  const stop = (signal = 'SIGTERM') => (child.kill(signal), exited);
  if (!outlivesTest) onTestFinished(async () => void (await stop('SIGKILL')));

  await new Promise((resolve, reject) => {
    child.stdout.on('data', () => output.stdout.endsWith('\n') && resolve());
    exited.then(({ code }) => reject(new Error(`hibachi serve exited with ${code}: ${output.stderr}`)));
  });
  const uris = output.stdout.trim().split('\n');
  const log = () => output.stderr;
  return {
    uri: uris[0],
    uris,
    pid: child.pid,
    log,
    signal: (name) => child.kill(name),
    stop,
    kill: () => stop('SIGKILL'),
    exited,
  };
}
