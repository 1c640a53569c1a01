import { once } from 'node:events';
import { existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { PACKAGE_ROOT } from '../../src/base/version.js';
import { HIBACHI, run, scratchFolder } from '../support/run.js';
import { describeWith } from '../support/tools.js';

/** A reader waits for a server's URIs, and types on in another terminal. `$!` stays the server. */
const PRELUDE = `set -e -o pipefail
server=
stop_server() { if [ -n "$server" ] && kill "$server" 2>/dev/null; then wait "$server"; fi; }
start_server() {
  stop_server; : > uris; "$@" > uris & server=$!
  until [ -s uris ]; do kill -0 "$server"; sleep 0.1; done
}
trap stop_server EXIT`;

async function freePort() {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');
  return port;
}

/** A page's `sh` blocks as one script, with free ports and with `root` for the system's folders. */
async function scriptOf(page, root) {
  const blocks = readFileSync(join(PACKAGE_ROOT, page), 'utf8').matchAll(/^```sh\n([^]*?)^```/gm);
  const ports = { 10809: await freePort(), 3260: await freePort(), 9809: await freePort() };
  const lines = Array.from(blocks, ([, block]) => block.replaceAll('\\\n', ' ').split('\n'))
    .flat()
    .map((line) => line.replace(/(^|\s)#.*/, '').trim())
    // install.test.ts runs these.
    .filter((line) => line !== '' && !/^(npm|git) /.test(line))
    .map((line) =>
      line.replace(/^hibachi serve(?!.* --(nbd|iscsi) )(.*?)\s*&?$/, 'hibachi serve$2 --nbd 127.0.0.1:10809'),
    )
    .map((line) =>
      line.replace(/^(hibachi serve.*?)\s*&?$/, 'start_server $1').replace(/^hibachi top.*/, '$& --count 1'),
    )
    .map((line) => line.replace(/(nbd:\/\/(127\.0\.0\.1|localhost))(?!:)/g, '$1:10809'))
    .map((line) => line.replace(/:(10809|3260|9809)\b/g, (_, port) => `:${ports[port]}`))
    .map((line) => line.replace(/ \/(etc|usr)\//g, ` ${root}/$1/`));
  const outside = lines.filter((line) => /[\s=>"']\/(?!dev\/(stdin|null))/.test(line.replaceAll(root, 'root')));
  expect(outside, 'a command that names a real path belongs in a console block').toEqual([]);
  expect(lines.length).toBeGreaterThan(2);
  // `a && b` would hide a failure of `a` from `set -e`.
  return [
    PRELUDE,
    ...lines.map(
      (line) =>
        `echo '$' ${JSON.stringify(line).replaceAll('$', '\\$')} >&2; ${line}${line.includes('&&') ? ' || false' : ''}`,
    ),
  ].join('\n');
}

async function follow(page) {
  const folder = scratchFolder();
  const root = join(folder, 'root');
  for (const name of ['bin', 'lib/node_modules']) mkdirSync(join(root, name), { recursive: true });
  symlinkSync(HIBACHI, join(root, 'bin/hibachi'));
  symlinkSync(PACKAGE_ROOT, join(root, 'lib/node_modules/hibachi-cache'));
  writeFileSync(join(folder, 'script'), await scriptOf(page, root));
  const env = { ...process.env, PATH: `${root}/bin:${process.env.PATH}`, npm_config_prefix: root };
  const { code, stdout, stderr } = await run('bash', ['script'], { cwd: folder, env });
  expect(code, `${stdout}\n${stderr}`).toBe(0);
  return root;
}

describeWith(['bash', 'nbdinfo', 'qemu-io', 'fio'], 'the commands', () => {
  it('of the README work', () => follow('README.md'));

  it("of the operator's guide work", async () => {
    const root = await follow('docs/operating.md');
    expect(existsSync(join(root, 'etc/systemd/system/hibachi.service'))).toBe(true);
  });
});
