/** This host's claims, as one small JSON file for each backing. */
import { createHash, randomBytes } from 'node:crypto';
import { mkdir, open, readdir, readFile, rename, rm, stat } from 'node:fs/promises';
import { homedir } from 'node:os';
import { dirname, isAbsolute, join, resolve } from 'node:path';
import { z } from 'zod';
import { SYSTEM_CLOCK } from '../base/clock.js';
import { HibachiError } from '../base/errors.js';
import { RangeLock } from '../base/range-lock.js';
import { shellWord } from '../base/shell-word.js';
import { ignore, withinTime } from '../base/steps.js';
import type { BackingIdentity } from '../block/backing.js';
import type { HostClaim, HostClaims } from '../block/host-claim.js';
import { reasonOf } from '../linux/errno.js';
import { isStillAt, type StorageKey, storageKey } from './storage-key.js';

const ROOT_STATE_FOLDER = '/var/lib/hibachi';
/** A file that is not at its path may have been moved, or its disk unmounted, so this many such claims are kept. */
const KEPT_ORPHANS = 16;
/** Another backing's file system may hang. */
const PRUNE_LIMIT_MS = 2000;
/** By this age, a draft's writer has died. */
const DRAFT_AGE_MS = 3_600_000;

const CLAIM_FILE = z.object({
  claim: z.object({
    cacheId: z.string(),
    cachePath: z.string(),
    volume: z.string(),
    held: z.boolean(),
    generation: z.int().nonnegative(),
    cacheFailed: z.boolean().optional(),
  }),
  file: z.object({ path: z.string(), inode: z.string() }).optional(),
});

type StoredClaim = z.infer<typeof CLAIM_FILE> & { readonly writtenMs: number };

export interface StateFolders {
  readonly own: string;
  /** Read where that is allowed, and never written. */
  readonly roots?: string;
}

/** It touches nothing until it is used. */
export function openHostClaims(folders: StateFolders = stateFolders()): HostClaims {
  return new ClaimFiles(join(folders.own, 'claims'), folders.roots && join(folders.roots, 'claims'));
}

export function stateFolders(env: NodeJS.ProcessEnv = process.env, userId = process.geteuid!()): StateFolders {
  if (env.HIBACHI_STATE_DIR) return { own: resolve(env.HIBACHI_STATE_DIR) };
  if (userId === 0) return { own: ROOT_STATE_FOLDER };
  const { XDG_STATE_HOME: stateHome = '' } = env;
  const home = isAbsolute(stateHome) ? stateHome : join(env.HOME || homeFolder(), '.local', 'state');
  return { own: join(home, 'hibachi'), roots: ROOT_STATE_FOLDER };
}

function homeFolder(): string {
  try {
    return homedir();
  } catch (error) {
    const advice = 'Set HIBACHI_STATE_DIR to a folder that outlasts a reboot';
    throw new HibachiError(`this user has no home to record which cache has a backing. ${advice}`, { cause: error });
  }
}

class ClaimFiles implements HostClaims {
  /** From the last `read`. While a backing is served its path may lead elsewhere, or hang. */
  private readonly keys = new Map<string, StorageKey>();
  private readonly turn = new RangeLock();

  constructor(
    private readonly folder: string,
    private readonly rootsFolder: string | undefined,
  ) {}

  async read(backing: BackingIdentity): Promise<HostClaim | undefined> {
    const name = fileName(await this.findKey(backing));
    const own = await load(join(this.folder, name), ['ENOENT', 'ENOTDIR']);
    const roots = this.rootsFolder && (await load(join(this.rootsFolder, name), ['ENOENT', 'ENOTDIR', 'EACCES']));
    return (roots && (!own || isNewer(roots, own)) ? roots : own)?.claim;
  }

  async write(backing: BackingIdentity, claim: HostClaim): Promise<void> {
    const key = this.keys.get(nameOf(backing)) ?? (await this.findKey(backing));
    const path = join(this.folder, fileName(key));
    const text = `${JSON.stringify(CLAIM_FILE.parse({ claim, file: key.file }), undefined, 2)}\n`;
    let isNew = false;
    try {
      await this.turn.run(0, 1, async () => {
        isNew = !(await exists(path));
        if (isNew) await makeFolder(this.folder);
        await replaceFile(path, text);
      });
    } catch (error) {
      throw new HibachiError(
        `cannot record in ${this.folder} which cache has ${backing.location}: ${reasonOf(error)}. ` +
          'Make that folder writable, or set HIBACHI_STATE_DIR to one that is, and that outlasts a reboot',
        { cause: error },
      );
    }
    if (isNew) await withinTime(SYSTEM_CLOCK, PRUNE_LIMIT_MS, this.prune(), () => new Error()).catch(ignore);
  }

  private async findKey(backing: BackingIdentity): Promise<StorageKey> {
    const found = await storageKey(backing);
    const key = found.isGuess ? (this.keys.get(nameOf(backing)) ?? found) : found;
    this.keys.set(nameOf(backing), key);
    return key;
  }

  /** Removes the oldest claims of files that are gone, but none whose cache still exists and may have dirty data. */
  private async prune(): Promise<void> {
    const names = await readdir(this.folder);
    if (names.length <= KEPT_ORPHANS) return;
    const orphans: { path: string; writtenMs: number }[] = [];
    for (const path of names.map((name) => join(this.folder, name))) {
      if (path.endsWith('.draft')) {
        if (Date.now() - (await stat(path)).mtimeMs > DRAFT_AGE_MS) await rm(path, { force: true });
        continue;
      }
      const stored = await load(path, []).catch(ignore);
      if (!stored?.file || (await isStillAt(stored.file))) continue;
      if (!stored.claim.held || !(await exists(stored.claim.cachePath))) orphans.push({ path, ...stored });
    }
    orphans.sort((a, b) => b.writtenMs - a.writtenMs);
    for (const { path } of orphans.slice(KEPT_ORPHANS)) await rm(path, { force: true });
  }
}

function nameOf({ id, location }: BackingIdentity): string {
  return `${id}\n${location}`;
}

function fileName(key: StorageKey): string {
  return `${createHash('sha256').update(key.text).digest('hex').slice(0, 32)}.json`;
}

/** Generations of different caches cannot be compared. */
function isNewer(a: StoredClaim, b: StoredClaim): boolean {
  const ahead = a.claim.cacheId === b.claim.cacheId ? a.claim.generation - b.claim.generation : 0;
  return (ahead || a.writtenMs - b.writtenMs) > 0;
}

/** `absentCodes` are the errors that mean that there is no claim. */
async function load(path: string, absentCodes: readonly string[]): Promise<StoredClaim | undefined> {
  let text: string, writtenMs: number;
  try {
    text = await readFile(path, 'utf8');
    writtenMs = (await stat(path)).mtimeMs;
  } catch (error) {
    if (absentCodes.includes((error as NodeJS.ErrnoException).code ?? '')) return undefined;
    const advice = 'Make it readable, or set HIBACHI_STATE_DIR to a folder of your own';
    throw new HibachiError(`cannot read the claim ${path}: ${reasonOf(error)}. ${advice}`, { cause: error });
  }
  try {
    return { ...CLAIM_FILE.parse(JSON.parse(text)), writtenMs };
  } catch (error) {
    throw new HibachiError(
      `the claim ${path}, which says what cache last had this backing, is damaged. ` +
        `If no other cache or copy of this one has newer data for the backing, run: rm ${shellWord(path)}`,
      { cause: error },
    );
  }
}

async function replaceFile(path: string, text: string): Promise<void> {
  const draft = `${path}.${randomBytes(6).toString('hex')}.draft`;
  const file = await open(draft, 'wx', 0o644);
  try {
    await file.writeFile(text);
    await file.sync();
    await rename(draft, path);
  } catch (error) {
    await rm(draft, { force: true });
    throw error;
  } finally {
    await file.close();
  }
  await syncFolder(dirname(path));
}

/** A new folder outlasts a power cut only once its parent is synced. */
async function makeFolder(folder: string): Promise<void> {
  const firstMade = await mkdir(folder, { recursive: true, mode: 0o755 });
  if (firstMade === undefined) return;
  for (let made = folder; made.length >= firstMade.length; made = dirname(made)) await syncFolder(dirname(made));
}

async function syncFolder(path: string): Promise<void> {
  const folder = await open(path, 'r');
  await folder.sync().finally(() => folder.close());
}

/** In doubt it does. */
function exists(path: string): Promise<boolean> {
  return stat(path).then(
    () => true,
    (error: NodeJS.ErrnoException) => error.code !== 'ENOENT',
  );
}
