// What an operator does to a run while its hosts work. Each step notes what a crash in its middle may leave.
import { livePolicies, MODES } from './plan.js';

export async function operate(run, engine) {
  const { random, machine } = run;
  const { world } = machine;
  const operations = { set, drain, detach, attach, grow, resize, saveState };
  for (let step = 0; step < 4 && !world.dead; step++) {
    await world.sleep(world.latency(20));
    await operations[random.pick(run.plan.operations ?? ['set', 'set', ...Object.keys(operations)])](
      run,
      engine,
      world,
    );
  }
}

const attached = (run) => run.volumes.filter((volume) => volume.attached === true);

/** Runs a change of stored state. After a crash the state is one of `owner.expected[key]`. */
async function change(world, owner, key, value, work) {
  (owner.expected[key] ??= [undefined]).push(value);
  await work();
  if (!world.dead) owner.expected[key] = [value];
}

async function set(run, engine, world) {
  const { random } = run;
  const [key, value] = random.pick([
    ['mode', random.pick(MODES)],
    ['mode', random.pick(MODES)],
    ['policy', random.pick(livePolicies(run.kit))],
    ['obp', random.pick(['off', '10'])],
    ['read-ahead', random.pick(['off', '32k'])],
    ['bypass', random.pick(['off', '64k'])],
  ]);
  const volume = key === 'mode' && random.chance(0.5) ? random.pick(attached(run)) : undefined;
  await change(world, volume ?? run, key, value, () => engine.set(key, value, volume?.name));
}

async function saveState(run, engine, world) {
  const volume = run.random.pick(attached(run));
  const value = `state ${run.random.uint32()}`;
  if (!volume) return;
  await change(world, volume, 'state', value, () =>
    engine.exports.find(volume.name).state.save('s', Buffer.from(value)),
  );
}

async function grow(run, engine, world) {
  const volume = run.random.pick(attached(run));
  if (!volume) return;
  const sizeBytes = (volume.array.medium.sizeBytes += 4096);
  await change(world, volume, 'sizeBytes', sizeBytes, async () => {
    while (!world.dead && engine.exports.find(volume.name).device.info.sizeBytes < sizeBytes) await world.sleep(200);
  });
}

async function resize({ machine, random }, engine) {
  machine.nvram.sizeBytes += (8 + random.below(30)) * 4096;
  await engine.resize();
}

export async function drain(run, engine, world, mayCancel = true) {
  const checks = attached(run).map((volume) => run.beginArrayCheck(volume));
  const cancellation = new run.kit.Cancellation();
  if (mayCancel && run.plan.cancels) world.after(world.latency(20), () => cancellation.cancel());
  const report = await engine.drain(undefined, cancellation).catch((error) => {
    if (!cancellation.cancelled) throw error;
  });
  if (world.dead || !report) return;
  if (!report.complete) throw new Error(`the drain left data behind: ${JSON.stringify(report)}`);
  for (const check of checks) check();
}

async function detach(run, engine, world) {
  const volume = run.random.pick(attached(run));
  if (!volume) return;
  Object.assign(volume, { attached: 'maybe', discarded: run.random.chance(0.4) });
  await engine.detach(volume.name, { discardDirty: volume.discarded });
  if (world.dead) return;
  volume.attached = false;
  if (!volume.discarded) run.beginArrayCheck(volume)();
}

export async function attach(run, engine, world) {
  if (attached(run).length >= 2) return;
  const volume = run.addVolume();
  await engine.attach(run.machine.backing(volume.name), { name: volume.name });
  if (!world.dead) volume.attached = true;
}
