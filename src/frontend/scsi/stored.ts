/** Small records that a unit keeps with its volume. */
import type { ExportState } from '../../block/export.js';

export function loadRecord<T>(state: ExportState, name: string): T | undefined {
  const bytes = state.load(name);
  return bytes && (JSON.parse(Buffer.from(bytes).toString()) as T);
}

export function saveRecord(state: ExportState, name: string, value: object | undefined): Promise<void> {
  return state.save(name, value && Buffer.from(JSON.stringify(value)));
}
