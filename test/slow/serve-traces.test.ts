import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { scratchFolder } from '../support/run.js';
import { makeCache, serve, statusOf, succeed } from '../support/serve.js';
import { describeWith, TRACES } from '../support/tools.js';

const COUNTERS = [
  'pageReads',
  'pageWrites',
  'readHits',
  'writeHits',
  'dramReadHits',
  'nvramReadHits',
  'pagesWrittenBack',
];
const GATE_COUNTERS = ['nvramLookups', 'nvramInserts', 'nvramRemovals', 'cleanAdmitted', 'cleanRefused'];
const json = async (args) => JSON.parse(await succeed([...args, '--json']));

async function expectSimulatorsCounters(trace, policy) {
  const { cache } = await makeCache({ size: '4M', backingSize: '16G' });
  // Left to itself, the gate follows the backing's cost, and a file's is not the modelled array's.
  const flags = ['--policy', policy, '--obp', '100'];
  const server = await serve(cache, ['--dram', '4M', ...flags, '--idle-flush', 'off']);
  await succeed(['replay', trace, '--target', server.uri, '--depth', '1', '--destroy-data']);
  const live = await statusOf(cache);
  const sizes = ['--dram', String(live.dramBytes), '--nvram', String(live.nvramBytes)];
  const [simulated] = (await json(['simulate', trace, ...flags, ...sizes])).runs;
  const countersOf = (run) => Object.fromEntries([...COUNTERS, ...GATE_COUNTERS].map((name) => [name, run[name]]));
  expect(countersOf(live)).toEqual(countersOf(simulated));
  expect(Math.min(live.readHits, live.writeHits, live.pagesWrittenBack)).toBeGreaterThan(0);
}

describe("at depth 1, a fresh server's counters equal the simulator's", () => {
  it('for a generated trace under hybrid-lru', async () => {
    const trace = join(scratchFolder(), 'server.csv');
    await succeed(['trace', 'generate', 'server', '--requests', '5000', '--size', '64M', '--output', trace]);
    await expectSimulatorsCounters(trace, 'hybrid-lru');
  });
});

describeWith(['HIBACHI_TRACES'], 'real MSR traces through the server', () => {
  it("give the simulator's counters", () => expectSimulatorsCounters(join(TRACES, 'hm_0_head20560.csv'), 'hibachi'));

  it.each(['hm_0_head20560.csv', 'rsrch_1.csv'])('%s replays with every read verified', async (name) => {
    const { cache } = await makeCache({ size: '32M', backingSize: '180G' });
    const server = await serve(cache);
    const { verification } = await json([
      'replay',
      join(TRACES, name),
      '--target',
      server.uri,
      '--verify',
      '--prefill',
      '--destroy-data',
    ]);
    expect(verification.uncheckedReadBytes).toBe(0);
    expect(verification.checkedBytes).toBeGreaterThan(100 * 2 ** 20);
    expect((await server.stop()).code).toBe(0);
  });
});
