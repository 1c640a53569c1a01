// Fills a real engine, and prints by how much the process grew. Every page is zeroes, so the devices keep no data.
import { setImmediate as turn, setTimeout as sleep } from 'node:timers/promises';
import { Engine } from '../../dist/src/engine/engine.js';
import { formatCache } from '../../dist/src/nvram/format.js';
import { planLayout } from '../../dist/src/nvram/layout.js';

const MIB = 2 ** 20;
const [policy, sizeBytes] = [process.argv[2], Number(process.argv[3])];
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
  info: { sizeBytes: 4 * sizeBytes, sectorBytes: 512, readOnly: false },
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
const settings = { policy, 'idle-flush': 'off' };
const engine = await Engine.open({ driver, openBacking: async () => backing, dramBytes: MIB, settings });
await engine.attach(backing, { name: 'bench' });
const { device } = engine.exports.find('bench');

for (let offset = 0; offset < 0.15 * sizeBytes; offset += MIB) {
  await device.write(2 * sizeBytes + offset, data);
  await turn();
}
// Each page misses twice, which admits it.
for (let offset = 0; offset < sizeBytes; offset += 2 * MIB) {
  for (const step of [0, MIB, 0, MIB]) await device.read(offset + step, data);
  await turn();
}

const grownBytes = (await residentBytes()) - before;
const { cleanBytes, dirtyBytes } = engine.status();
console.log(
  JSON.stringify({ residentBytes: grownBytes, slots: slotCount, cachedPages: (cleanBytes + dirtyBytes) / 4096 }),
);
await engine.close();
