import { fstatSync, statSync, type Stats } from 'node:fs';
import { filesOf } from '../../replay/trace/input/source.js';
import { UsageError } from '../../src/base/errors.js';

/** Refuses to write over the trace that is being read, or one of its CPUs' files, under whatever name. */
export function refuseSameFile(tracePath: string, outputPath: string, flag: string): void {
  const output = statusOf(() => statSync(outputPath));
  for (const path of filesOf(tracePath)) {
    const trace = statusOf(() => (path === '-' ? fstatSync(0) : statSync(path)));
    if (trace?.isFile() && trace.dev === output?.dev && trace.ino === output.ino) {
      throw new UsageError(`${outputPath} is the trace itself: give ${flag} another path`);
    }
  }
}

function statusOf(stat: () => Stats): Stats | undefined {
  try {
    return stat();
  } catch {
    // Whoever opens the path reports what is wrong with it.
    return undefined;
  }
}
