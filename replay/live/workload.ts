/** A trace as the target will see it, saved so that every replay and the simulator get the very same requests. */
import { HibachiError } from '../../src/base/errors.js';
import type { SettingTexts } from '../../src/base/setting.js';
import { formatSize } from '../../src/base/units.js';
import type { DeviceInfo } from '../../src/block/block-device.js';
import { PAGE_BYTES, pageAfter, pageAt } from '../../src/block/page.js';
import { ArrayModel, geometryFrom } from '../model/array-model.js';
import { diskTimingFrom } from '../model/disk-timing.js';
import { PlacedTrace, placeTrace } from '../play/placement.js';
import { MAX_TRANSFER_BYTES } from '../play/replay.js';
import { surveyTrace, type Survey } from '../play/survey.js';
import type { TraceSummary } from '../simulate/result.js';
import { READ, WRITE, type Trace } from '../trace/trace.js';
import { writeTrace } from '../trace/write.js';
import type { Prediction } from './result.js';

export interface SurveyedTrace {
  readonly trace: Trace;
  readonly survey: Survey;
  readonly summary: TraceSummary;
  readonly uniqueBytes: number;
}

export async function surveyWorkload(trace: Trace, report: (fraction: number) => void): Promise<SurveyedTrace> {
  const survey = await surveyTrace(trace, true, report);
  const [reads, writes] = survey.counts;
  if (reads + writes === 0) throw new HibachiError(`${trace.name} has no reads or writes, so there is nothing to play`);
  const { devices, skippedLines, notes } = trace.findings;
  const counts = { requests: reads + writes, reads, writes, devices: devices.length, skippedLines };
  return {
    trace,
    survey,
    // Requests follow each other at once, whatever their times.
    summary: { trace: trace.name, format: trace.format, ...counts, durationSeconds: null, notes: [...notes] },
    uniqueBytes: survey.pageKeys!.length * PAGE_BYTES,
  };
}

/** Gives what the user should hear of the placement. */
export async function saveWorkload(
  { trace, survey }: SurveyedTrace,
  target: DeviceInfo,
  path: string,
  report: (fraction: number) => void,
): Promise<string[]> {
  const placement = placeTrace(survey, target);
  const placed = new PlacedTrace(trace, placement, target.sectorBytes, MAX_TRANSFER_BYTES);
  const findings = { ...trace.findings, devices: ['target'] };
  const onTarget = { name: trace.name, format: trace.format, findings, batches: () => placed.batches() };
  await writeTrace(onTarget, path, { format: 'csv', onProgress: () => report(trace.findings.progress) });
  const { folding } = placement;
  if (!folding) return [];
  const effect = folding.wrapped ? 'Some pages share a place, so caches hit too often' : 'Seeks are shorter for that';
  return [`The trace spans ${formatSize(folding.spanBytes)}, and was folded to fit the target. ${effect}.`];
}

/** Each request goes to the modelled array by itself. */
export async function predictUncached(trace: Trace, settings: SettingTexts): Promise<Prediction> {
  const array = new ArrayModel(geometryFrom(settings), diskTimingFrom(settings));
  let [arrayReads, arrayBytesWritten] = [0, 0];
  for await (const { count, kinds, offsetsBytes, lengthsBytes } of trace.batches()) {
    for (let index = 0; index < count; index++) {
      const firstPage = pageAt(offsetsBytes[index]);
      const pages = pageAfter(offsetsBytes[index] + lengthsBytes[index]) - firstPage;
      if (kinds[index] === READ) {
        array.read(firstPage, pages);
        arrayReads++;
      } else if (kinds[index] === WRITE) {
        array.write(firstPage, pages);
        arrayBytesWritten += lengthsBytes[index];
      }
    }
  }
  return { diskSeconds: array.cost.modelSeconds, arrayReads, arrayBytesWritten };
}
