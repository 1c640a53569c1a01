// What the build scripts share. They run before any package is installed, so they use Node's own modules alone.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

process.chdir(join(import.meta.dirname, '..'));

export function fail(message) {
  console.error(`hibachi: ${message}`);
  process.exit(1);
}

/** Runs a program with all its output on standard error, and stops with `advice` if it fails. */
export function step(program, args, advice) {
  const { status, error } = spawnSync(program, args, { stdio: ['ignore', 2, 2] });
  if (status !== 0) fail(error ? `cannot run ${program} (${error.message}): ${advice}` : advice);
}

/** The files at and below each path that exists. */
export function filesIn(...paths) {
  return paths.filter(existsSync).flatMap((path) => {
    if (!statSync(path).isDirectory()) return [path];
    return filesIn(
      ...readdirSync(path)
        .map((name) => join(path, name))
        .sort(),
    );
  });
}

/** Calls `build` unless it last succeeded with these very inputs. Content decides: a checkout or a copy resets times. */
export function whenChanged({ inputs, outputs, stamp }, build) {
  const hash = createHash('sha256').update(process.arch);
  for (const file of inputs) hash.update(`\0${file}\0`).update(readFileSync(file));
  const digest = hash.digest('hex');
  if (outputs.every(existsSync) && existsSync(stamp) && readFileSync(stamp, 'utf8') === digest) return;
  rmSync(stamp, { force: true });
  build();
  writeFileSync(stamp, digest);
}
