/** The file or device that an evaluation overwrites. It is kept open, so that nothing mounts or serves it meanwhile. */
import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { describeArray } from '../../raid/describe.js';
import { openHostClaims } from '../../src/backing/claim-files.js';
import { checkActive, GIVEN_ID } from '../../src/backing/identity.js';
import { HibachiError, UsageError } from '../../src/base/errors.js';
import { shellWord } from '../../src/base/shell-word.js';
import type { BackingIdentity } from '../../src/block/backing.js';
import type { ArrayGeometry } from '../../src/block/geometry.js';
import { ExclusiveHandle } from '../../src/linux/exclusive-handle.js';
import { isNbdUri } from '../../src/net/nbd/uri.js';
import { membersOf } from '../model/array-model.js';
import type { TargetSummary } from './result.js';

export interface Target {
  readonly summary: TargetSummary;
  readonly descriptor: number;
  readonly notes: readonly string[];
}

export function withTarget<T>(path: string, work: (target: Target) => Promise<T>): Promise<T> {
  refuseExport(path);
  return ExclusiveHandle.open(path, { role: 'target', readOnly: false }, async (handle) => {
    if (handle.device) checkActive(handle.device);
    const isFile = handle.kind === 'file';
    await refuseHeld(path, isFile ? 'file' : 'device');
    const result = await work({ ...describeTarget(path, isFile, handle.measure().sizeBytes), descriptor: handle.fd });
    await handle.close();
    return result;
  });
}

export function refuseExport(path: string): void {
  if (!isNbdUri(path)) return;
  throw new UsageError('evaluate measures the array itself, as a device or file: for an export, use hibachi replay');
}

/** A cache that is stopped may still hold the target, and have dirty data for it. */
export async function refuseHeld(path: string, kind: BackingIdentity['kind']): Promise<void> {
  const claim = await openHostClaims().read({ kind, location: resolve(path), id: `${GIVEN_ID}target` });
  if (!claim?.held || !existsSync(claim.cachePath)) return;
  const release = `hibachi flush ${shellWord(claim.cachePath)}`;
  throw new HibachiError(`${path} is held by the cache ${claim.cachePath}: release it first, with "${release}"`);
}

export function describeTarget(path: string, isFile: boolean, sizeBytes: number): Omit<Target, 'descriptor'> {
  const array = isFile ? undefined : describeArray(path);
  const kind = array ? 'md' : isFile ? 'file' : 'device';
  const summary: TargetSummary = { path, kind, sizeBytes, geometry: array?.geometry, array: array?.health };
  return { summary, notes: notesOn(summary, array?.warning) };
}

/** The settings by which policies and the model work on the target's own stripes. */
export function shapeOf(geometry: ArrayGeometry | undefined): Record<string, readonly string[]> {
  if (!geometry) return {};
  return {
    'raid-level': [String(geometry.level)],
    'raid-members': [String(membersOf(geometry))],
    'raid-chunk': [String(geometry.chunkBytes)],
  };
}

function notesOn({ kind, array }: TargetSummary, warning?: string): string[] {
  const notes = warning === undefined ? [] : [`${warning}.`];
  if (kind === 'file') {
    notes.push(
      'The target is a file, and a file is not an array: these figures show its file system and the storage under that.',
    );
  } else if (!array) {
    notes.push('The target is not an md array, so there are no counts of member requests.');
  } else if (array.state !== 'ok' || array.sync) {
    notes.push(`The array is not at rest (${array.summary}), which changes both times and member counts.`);
  }
  return notes;
}
