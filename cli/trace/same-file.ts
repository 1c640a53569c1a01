import { fstatSync, statSync } from 'node:fs';
import { UsageError } from '../../src/base/errors.js';

/** Refuses to write over the trace that is being read, under whatever name. */
export function refuseSameFile(tracePath: string, outputPath: string, flag: string): void {
  const [trace, output] = [
    () => (tracePath === '-' ? fstatSync(0) : statSync(tracePath)),
    () => statSync(outputPath),
  ].map((status) => {
    try {
      return status();
    } catch {
      // Whoever opens the path reports what is wrong with it.
      return undefined;
    }
  });
  if (trace?.isFile() && trace.dev === output?.dev && trace.ino === output.ino) {
    throw new UsageError(`${outputPath} is the trace itself: give ${flag} another path`);
  }
}
