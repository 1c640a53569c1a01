/** Reads or recovers a cache of any version. */
import { NOT_CONVERTING } from '../format/anchor.js';
import type { Media } from '../format/media.js';
import { type Findings, type OnProgress, Recovery, type Survey } from '../space/recovery.js';
import { Conversion } from './conversion.js';

/** Writes nothing. */
export function surveyMedia(media: Media): Promise<Survey> {
  return needsConversion(media) ? new Conversion(media).survey() : new Recovery(media).survey();
}

export async function recoverMedia(media: Media, salvage: boolean, onProgress?: OnProgress): Promise<Findings> {
  onProgress?.(0);
  if (needsConversion(media)) await new Conversion(media).run(salvage, onProgress);
  return new Recovery(media).recover(salvage, onProgress);
}

function needsConversion({ anchors }: Media): boolean {
  return anchors.current.convertedBlocks !== NOT_CONVERTING;
}
