import { MEDIA, PAGE } from './machine.js';

export const MODES = ['write-back', 'write-through', 'write-around', 'pass-through'];

/** What goes wrong besides the crashes, or what the operator does meanwhile. */
export const PROFILES = ['plain', 'hot', 'direct', 'operator', 'array faults', 'cache faults', 'damage'];
const STORIES = ['format', 'bare', 'old copy', 'rewrites', 'released'];

export function livePolicies(kit) {
  return kit.POLICIES.filter((policy) => !policy.simulatorOnly).map((policy) => policy.name);
}

/** Everything about a run that its seed decides. */
export function planRun(kit, seed, overrides = {}) {
  const random = new kit.Random(seed);
  const profile =
    overrides.profile ?? (seed % 20 === 0 ? STORIES[(seed / 20) % STORIES.length] : PROFILES[seed % PROFILES.length]);
  const settings = { policy: random.pick(livePolicies(kit)), obp: random.pick(['off', 'auto']) };
  settings['write-timeout'] = profile === 'array faults' ? '5s' : '60s';
  if (profile === 'direct' || (profile === 'array faults' && random.chance(0.3))) settings.mode = random.pick(MODES);
  if (random.chance(profile === 'direct' ? 0.7 : 0.15)) settings.bypass = '64K';
  if (random.chance(0.5)) settings['read-ahead'] = random.pick(['16K', '64K']);
  if (random.chance(0.2)) settings['max-dirty'] = random.pick(['16K', '40K']);
  if (random.chance(0.2)) settings['max-dirty-age'] = '1s';
  if (random.chance(0.5)) settings['idle-flush'] = random.pick(['100ms', 'off']);
  const pages = profile === 'hot' ? 2 + random.below(6) : random.pick([6, 12, 24, 40]);
  const crashAt = (atFlush, limit, kind) => ({ atFlush, at: 1 + random.below(limit), kind });
  // Recovery's own steps matter most right after a life that was cut short.
  const inRecovery = overrides.inRecovery ?? (random.chance(0.3) ? random.pick(['power', 'kill']) : undefined);
  const crash = (_, life) => {
    if (inRecovery && life % 2 === 1)
      return random.chance(0.7) ? crashAt(true, 3, 'power') : crashAt(false, 25, 'power');
    const kind = inRecovery ?? random.pick(['power', 'power', 'kill']);
    return random.chance(0.5) ? crashAt(true, 40, kind) : crashAt(false, random.pick([100, 200, 600]), kind);
  };
  return {
    seed,
    /** An operator's drain is sometimes called off. */
    cancels: random.chance(0.3),
    /** An operator asks for one drain and flush after another while the hosts work. */
    drains: ['plain', 'hot'].includes(profile) && random.chance(0.3),
    slowCommits: random.chance(0.3),
    /** A stop keeps the volumes held. */
    hold: random.chance(0.5),
    scrubPauseMs: random.pick([0, 60_000]),
    profile,
    settings,
    media: random.pick(MEDIA),
    slots: random.pick([8, 8, 12, 20, 40]),
    dramPages: random.pick([1, 2, 6, 16]),
    volumes: random.chance(profile === 'operator' ? 0.7 : 0.3) ? 2 : 1,
    sectorBytes: random.chance(0.2) ? 4096 : 512,
    geometry: random.chance(0.5)
      ? { level: 5, chunkBytes: PAGE, dataDisks: 3, offsetBytes: random.pick([0, 512, PAGE]) }
      : undefined,
    /** Hosts use this many pages at the volume's start, and sometimes as many again 2^32 pages on, at its very end. */
    pages,
    far: random.chance(0.3),
    /** The pages at the start lie in a partition instead. */
    partitioned: random.chance(0.3),
    identified: random.chance(0.5),
    /** A page just past those that hosts use can never be read. */
    badPage: random.chance(0.3),
    clients: random.pick([1, 2, 4, 8]),
    requests: 20 + random.below(60),
    flushChance: random.pick([0.02, 0.1, 0.3]),
    /** One for each life but the last: the device operation at which it ends, and how. */
    crashes: Array.from({ length: 6 }, crash),
    ...overrides,
  };
}
