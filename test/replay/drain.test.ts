import { expect, it } from 'vitest';
import { hibachi } from '../support/run.js';
import { makeCache, serve, statusOf } from '../support/serve.js';

it("adds a cache's drain to the time, and keeps off its backing", async () => {
  const { cache, backing } = await makeCache();
  const { uri } = await serve(cache, ['--idle-flush', 'off']);
  const input = '0,a,0,Write,2097152,8192,0\n1,a,0,Write,2097152,4096,0\n';
  const replay = (...args) => hibachi(['replay', '-', '--destroy-data', '--json', ...args], { input });

  const { seconds, drain } = JSON.parse((await replay('--target', uri, '--drain', cache, '--verify')).stdout);
  expect(drain).toMatchObject({ drainedBytes: 8192, totalSeconds: seconds + drain.seconds });
  expect((await statusOf(cache)).dirtyBytes).toBe(0);
  for (const target of [backing, cache]) {
    expect(await replay('--target', target)).toMatchObject({ code: 1, stderr: expect.stringMatching(/in use/) });
  }
});
