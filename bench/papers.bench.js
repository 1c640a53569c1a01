import * as completion from './completion.bench.js';
import { compression } from './papers/compression.js';
import { admission, cost, gate, placement } from './papers/simulated.js';
import { readArguments } from './support/rounds.js';

export const summary = 'the central comparison of each Optane paper, on generated workloads';

const PARTS = { gate, admission, compression, completion: () => completion.run(['--rounds', '3']), placement, cost };

export async function run(args) {
  const { only } = readArguments(args, { only: Object.keys(PARTS).join() });
  const names = only.split(',');
  if (!names.every((name) => Object.hasOwn(PARTS, name))) {
    console.error(`--only takes some of ${Object.keys(PARTS).join()}`);
    process.exit(2);
  }
  for (const name of names) await PARTS[name]();
}
