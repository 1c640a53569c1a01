/** Small records that a unit keeps with its volume. */
import type { z } from 'zod';
import type { ExportState } from '../../block/export.js';

export function loadRecord<T>(state: ExportState, name: string, schema: z.ZodType<T>): T | undefined {
  const bytes = state.load(name);
  return bytes && schema.parse(JSON.parse(Buffer.from(bytes).toString()));
}

export function saveRecord(state: ExportState, name: string, value: object | undefined): Promise<void> {
  return state.save(name, value && Buffer.from(JSON.stringify(value)));
}
