/** Writes pages to their slots. Until the device has a page, reads find it here. On a drive, clean pages gather first. */
import { allDone, type Completion, ignore } from '../../base/steps.js';
import { PAGE_BYTES } from '../../block/page.js';
import { type Scratch, slice } from '../../linux/scratch.js';
import { slotOffset } from '../format/layout.js';
import type { Media } from '../format/media.js';
import type { FreeSlots } from '../space/free-slots.js';

/** A drive takes 128 KiB at once with less harm to its reads than page by page. */
const BATCH_PAGES = 32;
const MAX_STAGED_PAGES = 4096;

/** The bytes of some neighbouring slots. */
interface Run {
  readonly firstSlot: number;
  bytes: Uint8Array;
}

export class SlotWriter {
  /** By slot, the pages that the device may not have yet. The slots of clean ones are pinned. */
  private readonly staged = new Map<number, Run>();
  private gathered: number[] = [];
  private readonly batchPages: number;

  /** `onLost` hears of a clean page's slot whose write failed. */
  constructor(
    private readonly media: Media,
    private readonly free: FreeSlots,
    private readonly scratch: Scratch,
    private readonly onLost: (slot: number) => void,
  ) {
    const fitting = Math.max(1, Math.floor(media.layout.slotCount / 16));
    this.batchPages = media.driver.info.driver === 'direct' ? Math.min(BATCH_PAGES, fitting) : 0;
  }

  get isFull(): boolean {
    return this.staged.size >= MAX_STAGED_PAGES;
  }

  /** The caller leaves the bytes alone until it completes. Pages whose write fails stay here, to be drained. */
  writeDirty(firstSlot: number, bytes: Uint8Array): Completion {
    const writing = this.writeSlot(firstSlot, bytes);
    if (writing === undefined) return;
    const { staged } = this;
    const endSlot = firstSlot + bytes.length / PAGE_BYTES;
    const run = { firstSlot, bytes };
    for (let slot = firstSlot; slot < endSlot; slot++) staged.set(slot, run);
    return writing.then(
      () => {
        for (let slot = firstSlot; slot < endSlot; slot++) staged.delete(slot);
      },
      (error: unknown) => {
        run.bytes = new Uint8Array(bytes);
        throw error;
      },
    );
  }

  isStaged(slot: number): boolean {
    return this.staged.has(slot);
  }

  writeClean(slot: number, page: Uint8Array): void {
    const writing = this.batchPages === 0 ? this.writeSlot(slot, page) : undefined;
    if (this.batchPages === 0 && writing === undefined) return;
    const copy = this.scratch.take();
    copy.set(page);
    this.staged.set(slot, { firstSlot: slot, bytes: copy });
    this.free.pin(slot, 1);
    if (writing) this.finish([slot], writing);
    else if (this.gathered.push(slot) >= this.batchPages) this.writeGathered();
  }

  /** Slots that were taken together are neighbours where possible, and the driver merges their writes. */
  writeGathered(): void {
    const batch = this.gathered;
    if (batch.length === 0) return;
    this.gathered = [];
    this.finish(batch, allDone(batch.map((slot) => this.writeSlot(slot, this.staged.get(slot)!.bytes))));
  }

  /** A page that is dropped before its batch is written costs no write. */
  cancel(slot: number): void {
    const at = this.staged.has(slot) ? this.gathered.indexOf(slot) : -1;
    if (at >= 0) this.unstage(this.gathered.splice(at, 1));
  }

  /** Copies those of a run's slots that are staged. Returns how many that were. */
  copyStaged(firstSlot: number, into: Uint8Array): number {
    if (this.staged.size === 0) return 0;
    let copied = 0;
    for (let at = 0; at < into.length; at += PAGE_BYTES) {
      const run = this.staged.get(firstSlot + at / PAGE_BYTES);
      if (!run) continue;
      const from = (firstSlot - run.firstSlot) * PAGE_BYTES + at;
      into.set(slice(run.bytes, from, from + PAGE_BYTES), at);
      copied++;
    }
    return copied;
  }

  private writeSlot(slot: number, page: Uint8Array): Promise<void> | undefined {
    return this.media.driver.write(slotOffset(this.media.layout, slot), page);
  }

  private finish(batch: readonly number[], writing: Promise<void>): void {
    void writing.then(ignore, () => batch.forEach(this.onLost)).then(() => this.unstage(batch));
  }

  private unstage(batch: readonly number[]): void {
    for (const slot of batch) {
      this.scratch.give(this.staged.get(slot)!.bytes);
      this.staged.delete(slot);
      this.free.unpin(slot, 1);
    }
  }
}
