/** An md array for people to read. */
import type { ArrayDescription } from '../raid/describe.js';
import { formatGeometry } from '../raid/geometry-text.js';
import type { ArrayHealth } from '../raid/health.js';
import { formatSize } from '../src/base/units.js';
import { formatTable, plain } from './output.js';

const POLICIES: Readonly<Partial<Record<string, string>>> = {
  resync: 'a whole resync after a crash',
  bitmap: 'a resync of the marked regions after a crash',
  ppl: 'a partial parity log',
  journal: 'a journal device',
};

export function formatArray({ health, geometry, warning }: ArrayDescription): string {
  const { reshapingFrom: old, consistencyPolicy: policy, stripeCacheRows } = health;
  const hole = health.writeHole ? '; the write hole is open' : '';
  const facts = [
    ['State', health.summary],
    ['Layout', geometry ? formatGeometry(geometry) : health.level],
    ['Reshaping from', old && `${old.raidDisks} members with chunks of ${formatSize(old.chunkBytes)}`],
    ['Size', health.sizeBytes > 0 && formatSize(health.sizeBytes)],
    ['UUID', health.uuid],
    ['Consistency', policy && (POLICIES[policy] ? `${policy}: ${POLICIES[policy]}${hole}` : policy)],
    ['Stripe cache', stripeCacheRows && `${stripeCacheRows} rows`],
    ['Warning', warning],
    ['Next step', nextStep(health)],
  ].filter((row): row is string[] => Boolean(row[1]));
  const members = health.members.map(({ device, slot, state, correctedErrors }) => [
    device,
    String(slot ?? '-'),
    state,
    String(correctedErrors),
  ]);
  const body = [
    ...facts.map(([name, value]) => `${name.padEnd(16)}${plain(value)}`),
    '',
    ...formatTable([['Member', 'Slot', 'State', 'Corrected errors'], ...members]).split('\n'),
  ];
  return [plain(health.device), ...body.map((line) => line && `  ${line}`)].join('\n');
}

function nextStep({ state, device, sync, journalLost, faultBelow }: ArrayHealth): string | undefined {
  if (faultBelow) return `mend the array under it: hibachi raid status ${faultBelow}`;
  if (state === 'inactive') return `add the missing members, or start it without them: mdadm --run ${device}`;
  if (journalLost) return 'md fails writes until it has a journal again: "hibachi doctor" gives the commands';
  if (state === 'failed') return 'too many members are gone: stop the array, reconnect them, and assemble it again';
  if (state === 'degraded' && sync?.action !== 'recover') return `add a new disk: mdadm ${device} --add DISK`;
  return undefined;
}
