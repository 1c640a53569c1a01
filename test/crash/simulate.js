// The crash simulator's command line. A failure prints the arguments that replay it.
//
//   --crashes N    seeded random runs, from --first-seed on, until N crashes have been checked
//   --sweeps N     for N short workloads, a crash at every device operation, and for some at every one of recovery
//   --store        runs of the store alone, which also survey what a crash would leave at many other moments
//   --seed S       one run; --plan JSON overrides parts of its plan
//   --without NAME takes a rule of mutants.js out first, and steers the plan to where that shows
import { parseArgs } from 'node:util';
import { loadKit } from './kit.js';
import { MEDIA } from './machine.js';
import { takeOut } from './mutants.js';
import { planRun } from './plan.js';
import { planStoreRun, StoreRun } from './store-run.js';
import { createRun } from './stories.js';

const names = ['crashes', 'sweeps', 'first-seed', 'seed', 'plan', 'without'];
const options = Object.fromEntries(names.map((name) => [name, { type: 'string' }]));
const { values } = parseArgs({ options: { ...options, store: { type: 'boolean' } } });
const kit = await loadKit();
const firstSeed = Number(values['first-seed'] ?? 1);
const given = {
  ...(values.store && { profile: 'store' }),
  ...(values.without && (await takeOut(values.without))),
  ...JSON.parse(values.plan ?? '{}'),
};
const totals = { runs: 0, crashes: 0 };
let replay;

function fail(error) {
  console.log(`FAILED after ${totals.crashes} crashes. Replay: npm run test:crash -- ${replay}\n${error.stack}`);
  process.exit(1);
}

async function play(seed, overrides = given) {
  replay = `--seed ${seed} --plan '${JSON.stringify(overrides)}'`;
  const isOfStore = overrides.profile === 'store';
  const run = isOfStore
    ? new StoreRun(kit, planStoreRun(kit, seed, overrides))
    : createRun(kit, planRun(kit, seed, overrides));
  await run.play().catch(fail);
  totals.runs++;
  totals.crashes += run.crashes;
  return run;
}

async function sweep(seed) {
  const profile = ['plain', 'hot', 'direct', 'operator', 'array faults'][seed % 5];
  const short = { profile, media: MEDIA[seed % MEDIA.length], requests: 12, pages: 8, slots: 8, ...given };
  const { operations } = await play(seed, { ...short, crashes: [{ at: 1e9, kind: 'power' }] });
  for (let at = 1; at <= operations[0]; at++) {
    await play(seed, { ...short, crashes: [{ at, kind: 'power' }] });
    const first = { at, kind: at % 2 ? 'kill' : 'power' };
    const second = { at: 1e9, kind: 'power', works: false };
    const recovery = (await play(seed, { ...short, crashes: [first, second] })).operations[1];
    for (let again = 1; at % 15 === 0 && again <= recovery; again++) {
      await play(seed, { ...short, crashes: [first, { ...second, at: again }] });
    }
  }
}

process.on('unhandledRejection', fail).on('uncaughtException', fail);
if (values.seed) await play(Number(values.seed));
for (let index = 0; index < Number(values.sweeps ?? 0); index++) await sweep(firstSeed + index);
const goal = totals.crashes + Number(values.crashes ?? (values.seed || values.sweeps ? 0 : 100_000));
for (let seed = firstSeed; totals.crashes < goal; seed++) await play(seed);
console.log(
  `${totals.crashes} crashes in ${totals.runs} runs: no flushed write was lost, no old data came back, and no alarm was false.`,
);
