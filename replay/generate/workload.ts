import type { Random } from '../../src/base/random.js';

export interface WorkloadContext {
  readonly random: Random;
  /** The volume's size. A block is the usual request. */
  readonly blocks: number;
  readonly requests: number;
  readonly readShare: number;
  readonly theta: number;
  /** Adds a request. One that would pass the volume's end is cut short. */
  emit(isRead: boolean, block: number, blocks: number): void;
}

export interface Workload {
  readonly name: string;
  readonly summary: string;
  /** The default share of reads. Undefined where the mix is what defines the workload. */
  readonly readShare?: number;
  /** Returns the step, which emits one request or two each time. */
  create(context: WorkloadContext): () => void;
}
