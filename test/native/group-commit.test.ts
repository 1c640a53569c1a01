import { describe, expect, it } from 'vitest';
import { GroupCommit } from '../../src/linux/group-commit.js';

const turn = () => new Promise(setImmediate);

function held(failForGood) {
  const flushes = [];
  const flush = () => new Promise((resolve, reject) => flushes.push({ resolve, reject }));
  return { flushes, group: new GroupCommit(flush, { failForGood }) };
}

describe('GroupCommit', () => {
  it('never answers with a flush that began before the write', async () => {
    const { flushes, group } = held(true);
    const first = group.commit();
    await turn();
    expect(group.commit()).toBeInstanceOf(Promise);
    group.changed = true;
    let answered = 0;
    const later = [group.commit(), group.commit()].map((commit) => commit.then(() => answered++));
    await turn();
    expect(flushes).toHaveLength(1);
    flushes[0].resolve();
    await first;
    await turn();
    expect(answered).toBe(0);
    flushes[1].resolve();
    await Promise.all(later);
    expect(group.commit()).toBeUndefined();
    expect(flushes).toHaveLength(2);
  });

  it.each([true, false])('after a failure, with failForGood %s', async (failForGood) => {
    const { flushes, group } = held(failForGood);
    const first = group.commit();
    await turn();
    flushes[0].reject(new Error('lost'));
    await expect(first).rejects.toThrow('lost');
    const second = group.commit().then(
      () => 'flushed',
      (error) => error.message,
    );
    await turn();
    flushes[1]?.resolve();
    expect(await second).toBe(failForGood ? 'lost' : 'flushed');
  });
});
