// Preloaded into a server. At SIGUSR2 it writes its longest pauses since the last signal to $PAUSE_REPORT.
import { renameSync, writeFileSync } from 'node:fs';
import { monitorEventLoopDelay, PerformanceObserver } from 'node:perf_hooks';

const path = process.env.PAUSE_REPORT;
const delays = monitorEventLoopDelay({ resolution: 1 });
let collectionMs = 0;

delays.enable();
new PerformanceObserver((list) => {
  for (const { duration } of list.getEntries()) collectionMs = Math.max(collectionMs, duration);
}).observe({ entryTypes: ['gc'] });

process.on('SIGUSR2', () => {
  writeFileSync(`${path}.new`, JSON.stringify({ collectionMs, eventLoopMs: delays.max / 1e6 }));
  renameSync(`${path}.new`, path);
  collectionMs = 0;
  delays.reset();
});
