import { spawn } from 'node:child_process';
import { once } from 'node:events';
import {
  cpSync,
  existsSync,
  readdirSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { createInterface } from 'node:readline';
import { expect, it, onTestFinished } from 'vitest';
import { PACKAGE_ROOT } from '../../src/base/version.js';
import { connect, MIB } from '../appliance/fixtures.js';
import { sparseFile } from '../support/loop-device.js';
import { builtClone, ENV, freshClone, pack, sh } from '../support/installed.js';
import { run, scratchFolder } from '../support/run.js';
import { describeWith } from '../support/tools.js';

function start(cwd, program, args) {
  const child = spawn(program, args, { cwd, env: ENV, stdio: ['ignore', 'pipe', 'ignore'] });
  onTestFinished(() => void child.kill());
  return child;
}

async function formatsServesAndReplays(hibachi) {
  const folder = dirname(sparseFile(64 * MIB));
  await sh(folder, hibachi, ['format', 'cache.img', '--size', '8M', '--backing', 'disk.img']);
  await sh(folder, hibachi, ['trace', 'generate', 'server', '--requests', '1000', '--size', '64M', '-o', 'trace.csv']);
  const server = start(folder, hibachi, ['serve', 'cache.img', '--nbd', '127.0.0.1:0']);
  const [uri] = await once(createInterface(server.stdout), 'line');
  expect(await sh(folder, hibachi, ['replay', 'trace.csv', '--target', uri, '--verify', '--destroy-data'])).toMatch(
    /Verified [1-9]/,
  );
  server.kill();
  expect(await once(server, 'exit')).toEqual([0, null]);
}

describeWith(['git', 'npm', 'g++'], 'outside the checkout', () => {
  it('it works installed globally from npm pack, and with install scripts off says how to build the addon', async () => {
    const [tarball, prefix] = [await pack(scratchFolder()), scratchFolder()];
    await sh(prefix, 'npm', ['install', '--global', '--prefix', prefix, '--ignore-scripts', tarball]);
    const hibachi = join(prefix, 'bin/hibachi');
    const { code, stderr } = await run(hibachi, ['format', 'cache.img', '--size', '8M'], { cwd: prefix });
    expect([code, existsSync(join(prefix, 'cache.img'))]).toEqual([1, false]);
    await sh(prefix, 'sh', ['-c', /addon is not built.*run: (.*)/.exec(stderr)[1]]);
    await formatsServesAndReplays(hibachi);
    expect(readdirSync(join(prefix, 'lib/node_modules/hibachi-cache'))).toEqual(
      expect.arrayContaining(['packaging', 'docs']),
    );
  });

  it("it works as a project's dependency from a git URL, with its types", async () => {
    const [clone, project] = [await freshClone(scratchFolder()), scratchFolder()];
    // The optional zstd reader would compile for a minute, twice. It plays no part here.
    const manifest = JSON.parse(readFileSync(join(clone, 'package.json'), 'utf8'));
    writeFileSync(join(clone, 'package.json'), JSON.stringify({ ...manifest, optionalDependencies: undefined }));
    await sh(clone, 'sh', [
      '-c',
      'git init -q && git add -A && git -c user.name=test -c user.email=test@invalid commit -qm test',
    ]);
    writeFileSync(join(project, 'package.json'), '{ "type": "module" }');
    await sh(project, 'npm', ['install', `git+file://${clone}`]);
    await formatsServesAndReplays(join(project, 'node_modules/.bin/hibachi'));

    cpSync(join(clone, 'examples/embedded-cache.js'), join(project, 'example.ts'));
    const types = ['--typeRoots', join(PACKAGE_ROOT, 'node_modules/@types'), '--types', 'node'];
    const tsc = [
      join(PACKAGE_ROOT, 'node_modules/typescript/bin/tsc'),
      '--strict',
      '--skipLibCheck',
      '--module',
      'nodenext',
    ];
    await sh(project, process.execPath, [...tsc, ...types, 'example.ts']);
    expect(await sh(project, process.execPath, ['example.js'])).toMatch(/on the array: hello/);
  });

  it('npm start shows the gain on the emulated array, and keeps serving until it is stopped', async () => {
    const clone = await builtClone(scratchFolder());
    writeFileSync(join(clone, 'dist/cli/commands/deleted.js'), 'throw new Error("stale")');
    const demo = start(clone, 'npm', ['start']);
    let text = '';
    demo.stdout.on('data', (part) => (text += part));
    while (!text.includes('nbdinfo') && demo.exitCode === null)
      await Promise.race([once(demo.stdout, 'data'), once(demo, 'exit')]);
    const [, bare, cached] = /Busy s.*\nno cache +([\d.]+).*\nstripe at \S+ +([\d.]+)/.exec(text);
    expect(bare / cached).toBeGreaterThan(3);
    expect(text).toMatch(/the bare emulated array[^]*All data was right/);
    expect((await connect(/nbdinfo (\S+)/.exec(text)[1])).info.sizeBytes).toBe(1024 * MIB);
    demo.kill();
    expect(await once(demo, 'exit')).toEqual([0, null]);
    expect(readdirSync(join(clone, '.demo'))).toEqual(['report.html', 'server.csv']);
    expect(existsSync(join(clone, 'dist/cli/commands/deleted.js'))).toBe(false);
  });
});

const NODE_HEADERS = join(realpathSync(process.execPath), '../../include/node');

describeWith(['git', 'g++', join(NODE_HEADERS, 'uv.h')], 'the addon', () => {
  it("builds where libuv's headers lie beside Node's, as in conda-forge's build", async () => {
    const [clone, prefix] = [await builtClone(scratchFolder()), scratchFolder()];
    cpSync(NODE_HEADERS, join(prefix, 'include/node'), { recursive: true, dereference: true });
    for (const name of ['uv', 'uv.h']) renameSync(join(prefix, 'include/node', name), join(prefix, 'include', name));
    rmSync(join(clone, 'build'), { recursive: true });
    await sh(clone, process.execPath, ['scripts/build-addon.js'], { npm_config_nodedir: prefix });
    expect(readFileSync(join(clone, 'build/hibachi.target.mk'), 'utf8')).toContain(`-I${prefix}/include/node`);
    expect(existsSync(join(clone, 'build/Release/hibachi.node'))).toBe(true);
  });
});
