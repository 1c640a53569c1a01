// Fills a real engine, and prints by how much the process grew, DRAM's page frames aside.
// Every page is zeroes, so the devices keep no data.
import { setImmediate as turn, setTimeout as sleep } from 'node:timers/promises';
import { Engine } from '../../dist/src/engine/engine.js';
import { formatCache } from '../../dist/src/store/format/format.js';
import { planLayout } from '../../dist/src/store/format/layout.js';

const MIB = 2 ** 20;
const { settings, sizeBytes, dramBytes = MIB, writtenShare } = JSON.parse(process.argv[2]);
const { slotsOffset, slotCount } = planLayout(sizeBytes);
const metadata = Buffer.alloc(slotsOffset).fill(1).fill(0);
const nothing = () => undefined;

const driver = {
  info: { driver: 'mapped', persistence: 'none', durable: false, sizeBytes },
  read: (offset, into) => void (offset < slotsOffset ? metadata.copy(into, 0, offset) : into.fill(0)),
  write: (offset, data) => (offset < slotsOffset ? metadata.set(data, offset) : undefined),
  commit: nothing,
  close: async () => undefined,
};
const backing = {
  identity: { kind: 'file', location: '/zeroes', id: 'zeroes' },
  info: { sizeBytes: 8 * (sizeBytes + dramBytes), sectorBytes: 512, readOnly: false },
  read: (_, into) => void into.fill(0),
  write: nothing,
  flush: nothing,
  refresh: async () => undefined,
  close: async () => undefined,
};

async function residentBytes() {
  for (let round = 0; round < 3; round++) {
    globalThis.gc();
    await sleep(100);
  }
  return process.memoryUsage.rss();
}

await formatCache(driver);
const data = Buffer.alloc(MIB).fill(0);
const before = await residentBytes();
const engine = await Engine.open({
  driver,
  openBacking: async () => backing,
  dramBytes,
  settings: { ...settings, 'idle-flush': 'off' },
});
await engine.attach(backing, { name: 'bench' });
const { device } = engine.exports.find('bench');

for (let offset = 0; offset < writtenShare * sizeBytes; offset += MIB) {
  await device.write(4 * (sizeBytes + dramBytes) + offset, data);
  await turn();
}
// Each page misses twice, which admits it. Reading more than fits fills the ghosts.
for (let offset = 0; offset < 1.5 * (sizeBytes + dramBytes); offset += 2 * MIB) {
  for (const step of [0, MIB, 0, MIB]) await device.read(offset + step, data);
  await turn();
}

const grownBytes = (await residentBytes()) - before - dramBytes;
const { cleanBytes, dirtyBytes } = engine.status();
console.log(
  JSON.stringify({ residentBytes: grownBytes, slots: slotCount, cachedPages: (cleanBytes + dirtyBytes) / 4096 }),
);
await engine.close();
