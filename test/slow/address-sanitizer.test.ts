import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync, realpathSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { PACKAGE_ROOT } from '../../src/base/version.js';
import { run, scratchFolder } from '../support/run.js';
import { describeWith } from '../support/tools.js';

describeWith(['g++'], 'the addon', () => {
  it('passes its tests under AddressSanitizer and UndefinedBehaviorSanitizer', async () => {
    const folder = scratchFolder();
    const addon = join(folder, 'hibachi.node');
    const include = join(realpathSync(process.execPath), '../../include');
    const headers = [join(include, 'node'), 'node_modules/node-addon-api'];
    const flags = '-std=c++17 -shared -fPIC -g1 -Wall -Wextra -Werror -DNAPI_CPP_EXCEPTIONS -Wl,-z,nodelete'.split(' ');
    const sanitize = ['-fsanitize=address,undefined', '-fno-sanitize=vptr', '-fno-sanitize-recover=all'];
    const includes = [...headers.flatMap((path) => ['-isystem', path]), '-idirafter', include];
    const built = await run('g++', [...flags, ...sanitize, ...includes, 'native/addon.cc', '-o', addon], {
      cwd: PACKAGE_ROOT,
    });
    expect(built).toMatchObject({ code: 0, stderr: '' });

    const library = (name) => execFileSync('g++', [`-print-file-name=${name}`], { encoding: 'utf8' }).trim();
    const env = {
      ...process.env,
      HIBACHI_ADDON: addon,
      // The sanitizer must find C++'s throw at start, also in the tools that the tests run.
      LD_PRELOAD: `${library('libasan.so')} ${library('libstdc++.so')}`,
      // Node does not free everything at exit.
      ASAN_OPTIONS: `detect_leaks=0:log_path=${folder}/report`,
      UBSAN_OPTIONS: `log_path=${folder}/report`,
    };
    const files = ['addon', 'drivers', 'local-backing', 'host', 'calibrate'].map(
      (name) => `test/native/${name}.test.ts`,
    );
    const vitest = ['node_modules/vitest/vitest.mjs', 'run', '--project', 'quick', '--maxWorkers', '2', ...files];
    const { code, stdout, stderr } = await run(process.execPath, vitest, { cwd: PACKAGE_ROOT, env });
    const reports = readdirSync(folder).filter((name) => name.startsWith('report'));
    expect(reports.map((name) => readFileSync(join(folder, name), 'utf8'))).toEqual([]);
    expect(code, stdout + stderr).toBe(0);
  });
});
