import { pageOf } from '../../block/page.js';
import type { PolicyListener } from '../contract/policy.js';
import type { PageTable } from '../structures/page-table.js';

/** Tells the listener of one write for each stretch of consecutive pages of one volume. */
export function announceWriteBack(listener: PolicyListener, table: PageTable, entries: readonly number[]): void {
  let firstKey = 0;
  let pages = 0;
  for (const entry of entries) {
    const key = table.keyOf(entry);
    if (pages > 0 && (key !== firstKey + pages || pageOf(key) === 0)) {
      listener.writeBack(firstKey, pages);
      pages = 0;
    }
    if (pages++ === 0) firstKey = key;
  }
  if (pages > 0) listener.writeBack(firstKey, pages);
}
