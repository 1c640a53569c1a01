import { z } from 'zod';
import type { ExportState } from '../../block/export.js';
import { loadRecord, saveRecord } from './stored.js';

/** The mode parameters that a host can change. */
export interface ModeValues {
  /** WCE. Without it, every write is treated as FUA. */
  readonly writeCache: boolean;
  /** D_SENSE. */
  readonly descriptorSense: boolean;
  /** SWP. */
  readonly writeProtect: boolean;
}

export const DEFAULT_MODES: ModeValues = { writeCache: true, descriptorSense: false, writeProtect: false };

const RECORD = 'scsi-modes';
const STORED = z.object({ writeCache: z.boolean(), descriptorSense: z.boolean(), writeProtect: z.boolean() }).partial();

export function sameModes(a: ModeValues, b: ModeValues): boolean {
  return a.writeCache === b.writeCache && a.descriptorSense === b.descriptorSense && a.writeProtect === b.writeProtect;
}

/** A unit's current and saved mode parameters. */
export class Modes {
  saved: ModeValues;
  current: ModeValues;

  constructor(private readonly state: ExportState) {
    this.saved = { ...DEFAULT_MODES, ...loadRecord(state, RECORD, STORED) };
    this.current = this.saved;
  }

  /**
   * WCE is saved whether or not the host asks. A host that turned it off sends no more flushes, and would not notice
   * that a restart had turned it back on.
   */
  async select(values: ModeValues, save: boolean): Promise<void> {
    const saved = save ? values : { ...this.saved, writeCache: values.writeCache };
    if (!sameModes(saved, this.saved)) await saveRecord(this.state, RECORD, saved);
    this.saved = saved;
    this.current = values;
  }

  reset(): void {
    this.current = this.saved;
  }
}
