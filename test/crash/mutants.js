// Faults to put into a copy of the build: each takes away one flush, or one step of an ordering rule.
// `plan` steers the simulator to where that shows soonest.
import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { BUILT_SOURCE } from './kit.js';

const NOTHING = 'Promise.resolve()';
const without = (name, file, find, plan, nth = 0) => ({ name, file, find, replace: NOTHING, plan, nth });
const hot = { profile: 'hot' };
const direct = { profile: 'direct' };
const operator = { profile: 'operator' };
const arrayFaults = { profile: 'array faults' };
const twice = (first) => ({ profile: 'hot', inRecovery: first, flushChance: 0.1 });
const churning = { profile: 'rewrites', media: 'mapped file', slots: 20 };

/** Every call that makes something durable. A test checks that none is missing here. */
export const FLUSH_CALLS =
  /(this\.)?(media\.)?(driver\.commit|catalog\.save|backing\.flush)\(\)|(this\.)?(array\.)?flushSince\((this\.)?epoch\)(?! \{)/g;

export const FLUSH_MUTANTS = [
  without("a flush's commit", 'engine/buffer/committer', 'this.media.driver.commit()', hot),
  without("recovery's commit of what it read", 'engine/buffer/recovery', 'driver.commit()', twice('kill')),
  without("recovery's commit before the mark", 'engine/buffer/recovery', 'driver.commit()', twice('power'), 1),
  without('the commit between the two superblocks', 'store/record-store', 'this.driver.commit()', hot),
  without("format's commit after wiping the superblocks", 'store/format', 'driver.commit()', { profile: 'format' }),
  without("format's commit before the superblocks", 'store/format', 'driver.commit()', { profile: 'format' }, 1),
  without("a batch's array flush", 'engine/array/batch', 'this.array.flushSince(epoch)', hot),
  without('the flush after long zeroes', 'engine/requests/direct-writer', 'this.array.flushSince(epoch)', {
    profile: 'plain',
  }),
  without(
    'the array flush that direct writes are owed',
    'engine/array/array-port',
    'this.flushSince(this.epoch)',
    direct,
  ),
  without('the array flush itself', 'engine/array/array-port', 'this.backing.flush()', hot),
  without('the commit of the fingerprint', 'engine/array/array-port', 'this.media.catalog.save()', hot),
  without('the array flush at start', 'engine/volumes/volume-set', 'backing.flush()', direct),
  without("attach's commit", 'engine/volumes/volume-set', 'this.catalog.save()', operator),
  without("detach's commit", 'engine/volumes/volume-set', 'catalog.save()', operator, 1),
  without(
    "a new size's commit",
    'engine/volumes/volume-set',
    'this.catalog.save()',
    { ...operator, requests: 2, operations: ['grow'] },
    1,
  ),
  without("a new fingerprint's commit", 'engine/volumes/volume-set', 'this.catalog.save()', { profile: 'bare' }, 2),
  without("set's commit", 'engine/engine', 'this.cache.buffer.media.catalog.save()', operator),
  without("a stop's commit of the records", 'engine/engine', 'media.catalog.save()', { profile: 'bare' }, 1),
  without("the commit of a front end's state", 'engine/volumes/service', 'catalog.save()', operator),
  without("an offline set's commit of what it read", 'engine/offline', 'media.driver.commit()', { profile: 'offline' }),
  without("an offline set's commit", 'engine/offline', 'catalog.save()', { profile: 'offline' }),
];

const change = (name, file, find, replace, plan) => ({ name, file, find, replace, plan, nth: 0 });

export const RULE_MUTANTS = [
  change(
    'rule 1: a header is cleared before its replacement is durable',
    'engine/buffer/committer',
    'this.superseded.push(slot);',
    'this.superseded.push(slot); this.media.driver.write(headerOffset(this.media.layout, slot), this.media.codec.empty(slot));',
    { ...hot, media: 'pmem' },
  ),
  change(
    'rule 1: a slot is used again before its clearing is durable',
    'engine/buffer/committer',
    'this.hooks.afterRound();',
    'for (const slot of this.cleared.splice(0)) { this.retiring--; this.hooks.gone(slot); } this.hooks.afterRound();',
    hot,
  ),
  change(
    'rule 2: the newest header is cleared together with older ones',
    'engine/buffer/committer',
    'const isLast = (slot) => this.slots.state[slot] === SlotState.Written;',
    'const isLast = () => false;',
    churning,
  ),
  change(
    'rule 2: a written header is cleared together with its written successor',
    'engine/buffer/committer',
    'const isLast = (slot) => this.slots.state[slot] === SlotState.Written;',
    'const isLast = () => true;',
    churning,
  ),
  change('rule 3: recovery leaves stale headers', 'engine/buffer/recovery', 'inGroups(stale,', 'inGroups([],', hot),
  change(
    'rule 3: sequence numbers resume at the mark',
    'engine/buffer/recovery',
    'highestSequence = Math.max(highestSequence, sequence);',
    '',
    hot,
  ),
  change(
    'rule 4: zeroes ignore headers',
    'engine/requests/direct-writer',
    'const keys = buffer',
    'const keys = [] ?? buffer',
    direct,
  ),
  change(
    'rule 4: writes do not wait for zeroes',
    'engine/requests/volume-device',
    'this.changes.isFree(firstPage, endPage)',
    'true',
    direct,
  ),
  change(
    'rule 5: a page that was rewritten during write-back counts as written',
    'engine/array/batch',
    'if (slots.state[slot] !== SlotState.Writing)',
    'if (false)',
    hot,
  ),
  change(
    'rule 6: an overtaken read enters the cache',
    'engine/memory/clean-store',
    'entry === NO_ENTRY || this.bindings[entry] !== ticket',
    'entry === NO_ENTRY || this.buffer.slots.find(key) !== NO_SLOT',
    { ...direct, clients: 8, pages: 6 },
  ),
  change(
    'rule 7: a failed write counts as written',
    'engine/array/batch',
    'this.failedKeys.add(key);',
    '',
    arrayFaults,
  ),
  change('rule 7: a later flush vouches for a failed one', 'engine/array/array-port', 'this.epoch++;', '', {
    ...arrayFaults,
    clients: 8,
  }),
  change(
    'rule 8: only the new checksum is kept',
    'engine/array/fingerprint',
    'sector, known, other ===',
    'sector, crc, other ===',
    hot,
  ),
  change(
    'the mark passes a write that is still in flight',
    'engine/buffer/committer',
    'this.unfinished.add(sequence);',
    '',
    {
      ...hot,
      media: 'drive 512',
      clients: 8,
    },
  ),
];

/** Builds the mutant under `folder`, and gives the path for `--engine`. */
export function buildMutant(folder, { file, find, replace, nth }) {
  const source = join(folder, 'dist', 'src');
  const wanted = (path) => !/\.d\.ts$|\/src\/(frontend|server)$/.test(path);
  cpSync(BUILT_SOURCE, source, { recursive: true, filter: wanted });
  for (const name of ['package.json', 'build', 'node_modules']) {
    symlinkSync(join(BUILT_SOURCE, '..', '..', name), join(folder, name));
  }
  const path = join(source, `${file}.js`);
  const pieces = readFileSync(path, 'utf8').split(find);
  if (pieces.length < nth + 2) throw new Error(`${file} no longer has ${find}`);
  writeFileSync(path, pieces.slice(0, nth + 1).join(find) + replace + pieces.slice(nth + 1).join(find));
  return source;
}
