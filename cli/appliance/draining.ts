/** How a command waits for a drain. */
import { Cancellation } from '../../src/base/cancellation.js';
import { formatSize, formatTime } from '../../src/base/units.js';
import type { CacheService } from '../../src/server/control/service.js';
import { STOP_SIGNALS } from '../../src/server/signals.js';
import { withProgress } from '../output.js';

const POLL_MS = 500;

/** The first Ctrl-C, or signal to stop, cancels the work. The second ends the process. */
export async function untilInterrupted<T>(work: (cancellation: Cancellation) => Promise<T>): Promise<T> {
  const cancellation = new Cancellation();
  const stopListening = (): void => STOP_SIGNALS.forEach((signal) => process.off(signal, cancel));
  const cancel = (): void => {
    stopListening();
    cancellation.cancel();
  };
  for (const signal of STOP_SIGNALS) process.on(signal, cancel);
  return work(cancellation).finally(stopListening);
}

/** Runs work that drains, with the data and time left on a terminal. */
export function withDrainProgress<T>(
  service: CacheService,
  volume: string | undefined,
  work: () => Promise<T>,
): Promise<T> {
  if (!process.stderr.isTTY) return work();
  return withProgress('Draining', async (report) => {
    let mostBytes = 1;
    let done = false;
    let timer: NodeJS.Timeout | undefined;
    const poll = async (): Promise<void> => {
      const status = await service.status().catch(() => undefined);
      if (done || !status) return;
      const { dirtyBytes } = status.volumes.find(({ name }) => name === volume) ?? status;
      mostBytes = Math.max(mostBytes, dirtyBytes);
      const leftMs = (1000 * (status.drainSeconds ?? 0) * dirtyBytes) / status.dirtyBytes;
      report(
        1 - dirtyBytes / mostBytes,
        `${formatSize(dirtyBytes)}${leftMs > 0 ? `, ${formatTime(leftMs)}` : ''} left`,
      );
      timer = setTimeout(() => void poll(), POLL_MS);
    };
    void poll();
    try {
      return await work();
    } finally {
      done = true;
      clearTimeout(timer);
    }
  });
}
