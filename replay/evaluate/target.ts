/** The file or device that fio overwrites. It is held, so that nothing mounts or serves it meanwhile. */
import { describeArray } from '../../raid/describe.js';
import { checkActive } from '../../src/backing/identity.js';
import { UsageError } from '../../src/base/errors.js';
import { ExclusiveHandle } from '../../src/linux/exclusive-handle.js';
import type { TargetSummary } from './result.js';

export interface Target {
  readonly summary: TargetSummary;
  readonly descriptor: number;
  readonly notes: readonly string[];
}

export function withTarget<T>(path: string, work: (target: Target) => Promise<T>): Promise<T> {
  if (/^nbds?(\+\w+)?:\/\//.test(path)) {
    throw new UsageError('evaluate measures the array itself, as a device or file: for an export, use hibachi replay');
  }
  return ExclusiveHandle.open(path, { role: 'target', readOnly: false }, async (handle) => {
    if (handle.device) checkActive(handle.device);
    const array = handle.kind === 'file' ? undefined : describeArray(path);
    const summary: TargetSummary = {
      path,
      kind: array ? 'md' : handle.kind === 'file' ? 'file' : 'device',
      sizeBytes: handle.measure().sizeBytes,
      geometry: array?.geometry,
      array: array?.health,
    };
    const result = await work({ summary, descriptor: handle.fd, notes: notesOn(summary, array?.warning) });
    await handle.close();
    return result;
  });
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
