import { describe, expect, it } from 'vitest';
import { html } from '../../replay/report/html.js';
import { judge } from '../../replay/report/verdict.js';
import { MIB } from './support.js';

function runOf(policy, mebibytes, readHitRate, seconds) {
  return {
    ...{
      trace: 'a.csv',
      policy,
      variant: {},
      settings: {},
      dramBytes: (mebibytes * MIB) / 2,
      nvramBytes: (mebibytes * MIB) / 2,
    },
    ...{ readHitRate, writeHitRate: 0.5, arrayBytesWritten: MIB, nvramBytesWritten: MIB },
    ...{ diskSeconds: seconds, serial: { modelSeconds: 1 }, batched: { modelSeconds: 1 } },
  };
}

describe('the summary', () => {
  it('names wins and losses from the runs, and keeps quiet about draws', () => {
    const { overview, wins, losses } = judge([
      ...[runOf('other', 8, 0.2, 20), runOf('hibachi', 8, 0.1, 10)],
      ...[runOf('other', 16, 0.3, 80), runOf('hibachi', 16, 0.6, 10)],
    ]);
    expect(overview[0]).toContain('35.0% for reads (against 25.0%)');
    expect(overview[0]).toMatch(/^Compared with other, hibachi needs 4.00× less modelled disk time/);
    expect(losses).toEqual([
      { measure: 'Read hits', text: 'in 1 of 2 comparisons, at 8M: 10.0% against 20.0% for other.' },
    ]);
    expect(wins.map((win) => win.text)).toEqual([
      'in 2 of 2 comparisons, most at 16M: 10.0 s against 80.0 s for other.',
      'in 1 of 2 comparisons, at 16M: 60.0% against 30.0% for other.',
    ]);
  });

  it('leads with a loss of disk time, however good the hits are', () => {
    const { overview, losses } = judge([runOf('lru', 8, 0.1, 10), runOf('stripe', 8, 0.9, 15)]);
    expect(overview[0]).toMatch(/^Compared with lru, stripe needs 1.50× more modelled disk time/);
    expect(losses[0].measure).toBe('Modelled disk time');
  });

  it('claims nothing for a policy that ran alone', () => {
    const verdict = judge([runOf('hibachi', 8, 0.1, 10)]);
    expect(verdict.subject).toBeUndefined();
    expect(verdict.overview[1]).toContain('--policy hibachi,lru');
  });
});

it('escapes text in markup once, however deep', () => {
  // prettier-ignore
  expect(html`<p>${[html`<b>${'<&">'}</b>`, false, 0]}</p>`.markup).toBe('<p><b>&#60;&#38;&#34;&#62;</b>0</p>');
});
