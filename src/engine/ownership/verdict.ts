/** Whose array is it? All evidence is judged here, for every command and every reopening. */
import { HibachiError } from '../../base/errors.js';
import { shellWord } from '../../base/shell-word.js';
import { formatSize } from '../../base/units.js';
import type { HostClaim } from '../../block/host-claim.js';
import { PAGE_BYTES } from '../../block/page.js';
import { RangeList } from '../../block/ranges.js';
import { ALL_SECTORS } from '../../block/sectors.js';

export type Trust = 'cache' | 'backing';

export interface Evidence {
  readonly volume: string;
  readonly location: string;
  /** `new`: it is being attached. `in use`: hosts have seen it since the server started. */
  readonly standing: 'new' | 'released' | 'held' | 'in use';
  readonly dirtyBytes: number;
  readonly cacheId: string;
  readonly generation: number;
  readonly claim: HostClaim | undefined;
  /** The system vouches that it is the same storage. A URI or an `--id` does not. */
  readonly identified: boolean;
  readonly resized: boolean;
  /** Witnesses that disagree. */
  readonly changedPages: readonly number[];
}

export interface Conflict {
  /** What was found, and where. */
  readonly finding: string;
  /** The flag that overrules it. */
  readonly settledBy: 'trust' | 'take-over';
  /** The way out that loses nothing. */
  readonly advice: string;
}

export class ConflictError extends HibachiError {
  readonly finding: string;
  readonly settledBy: Conflict['settledBy'];

  /** `qualified` has `--trust` name the volume, as it must where there are several. */
  constructor(conflict: Conflict, { volume, dirtyBytes, standing }: Evidence, qualified: boolean) {
    const trust = (side: Trust): string => `--trust ${shellWord(qualified ? `${volume}=${side}` : side)}`;
    const takeOver =
      `If that cache is lost, ${standing === 'new' ? 'add' : 'run "hibachi attach --adopt" with'} --take-over, ` +
      'which gives up whatever it has not written back';
    const sides =
      dirtyBytes > 0
        ? `Or say which side wins: ${trust('cache')} writes this cache's ${formatSize(dirtyBytes)} of dirty data over ` +
          `the backing, and ${trust('backing')} gives it up`
        : `Or accept the backing as it is with ${trust('backing')}: nothing is dirty`;
    const where = 'That flag goes on serve, flush or attach --adopt, with no server running';
    super(
      `${conflict.finding}. ${conflict.advice}. ${conflict.settledBy === 'trust' ? `${sides}. ${where}` : takeOver}`,
    );
    [this.finding, this.settledBy] = [conflict.finding, conflict.settledBy];
  }
}

export function judge(evidence: Evidence): Conflict | undefined {
  return judgeClaim(evidence) ?? judgeWitnesses(evidence);
}

function judgeClaim({ claim, cacheId, generation, standing, location }: Evidence): Conflict | undefined {
  if (!claim) return undefined;
  const other = shellWord(claim.cachePath);
  const isOurs = claim.cacheId === cacheId && standing !== 'new';
  if (isOurs && claim.generation > generation) {
    const finding =
      `this cache is an old copy: it is at generation ${generation}, and this host has seen ${location} ` +
      `used by the same cache at generation ${claim.generation}, as ${claim.cachePath}`;
    return { finding, settledBy: 'trust', advice: 'Use the newer cache' };
  }
  if (isOurs) return undefined;
  if (claim.held) {
    const finding = `${location} is held by another cache, ${claim.cachePath}, as its volume ${claim.volume}`;
    return {
      finding,
      settledBy: 'take-over',
      advice: `Release it first: stop its server, or run "hibachi flush ${other}"`,
    };
  }
  if (standing === 'new' || standing === 'released') return undefined;
  const finding = `another cache, ${claim.cachePath}, took ${location} over while this one held it`;
  return { finding, settledBy: 'trust', advice: 'Use that cache' };
}

function judgeWitnesses(evidence: Evidence): Conflict | undefined {
  const { changedPages, standing, dirtyBytes, identified, resized, location } = evidence;
  if (changedPages.length === 0) return undefined;
  // With nothing dirty and no host to surprise, only another disk is a danger, and a released one may have been used.
  const mayBeAnother = !identified && (standing === 'held' || resized);
  if (dirtyBytes === 0 && standing !== 'in use' && !mayBeAnother) return undefined;
  const ranges = changedPages.reduce((list, page) => list.add(page, ALL_SECTORS), new RangeList(3)).ranges();
  const where = ranges.map(({ offsetBytes, lengthBytes }) => `${offsetBytes} to ${offsetBytes + lengthBytes - 1}`);
  const isAll = ranges.reduce((sum, range) => sum + range.lengthBytes, 0) === changedPages.length * PAGE_BYTES;
  const finding =
    `${location} was changed without the cache, or is another disk: ` +
    `bytes ${where.join(', ')}${isAll ? '' : ' and others'} are not as the cache left them`;
  return { finding, settledBy: 'trust', advice: 'If it is the wrong disk, put the right one back' };
}
