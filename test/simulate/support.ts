import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { generateTrace } from '../../replay/generate/generate.js';
import { planRuns, splitCache } from '../../replay/simulate/plan.js';
import { simulate } from '../../replay/simulate/simulate.js';
import { writeTrace } from '../../replay/trace/write.js';
import { scratchFolder } from '../support/run.js';

export const MIB = 2 ** 20;

/** An MSR trace from words such as `W8+2`, a write of two pages from page 8. One request a second. */
export function pagesTrace(words, name = 'pages.csv') {
  const lines = words.split(' ').map((word, second) => {
    const [page, pages = 1] = word.slice(1).split('+').map(Number);
    return `${second * 1e7},host,0,${word[0] === 'W' ? 'Write' : 'Read'},${page * 4096},${pages * 4096},1\n`;
  });
  const path = join(scratchFolder(), name);
  writeFileSync(path, lines.join(''));
  return path;
}

export async function generatedTrace(options = {}, name = 'generated.csv') {
  const path = join(scratchFolder(), name);
  const trace = generateTrace({ workload: 'server', requests: 3000, sizeBytes: 32 * MIB, ...options });
  await writeTrace(trace, path, { format: 'msr' });
  return path;
}

export async function runsOf(trace, policies, cacheBytes, settings = {}) {
  return (await simulate([trace], await planRuns({ policies, sizes: cacheBytes.map(splitCache), settings }))).runs;
}
