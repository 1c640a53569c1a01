// Every `sh` block of the docs runs here, from an installed package. Commands that need real devices or other machines are in `console` blocks.
import { once } from 'node:events';
import { cpSync, existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { PACKAGE_ROOT } from '../../src/base/version.js';
import { pack, sh } from '../support/installed.js';
import { run, scratchFolder } from '../support/run.js';
import { describeWith } from '../support/tools.js';

const textOf = (page) => readFileSync(join(PACKAGE_ROOT, page), 'utf8');

/** The commands of a page's blocks in one language, one a line. */
function commandsOf(text, language = 'sh') {
  const blocks = text.matchAll(new RegExp(`^\`\`\`${language}\\n([^]*?)^\`\`\``, 'gm'));
  return Array.from(blocks, ([, block]) => block.replaceAll('\\\n', ' ').split('\n'))
    .flat()
    .map((line) =>
      line
        .replace(/^# /, language === 'console' ? '' : '#')
        .replace(/(^|\s)#.*/, '')
        .trim(),
    )
    .filter((line) => line !== '');
}

/** install.test.ts runs npm's. */
const programCommandsOf = (page) => commandsOf(textOf(page)).filter((line) => !/^(npm|git) /.test(line));

const PAGES = ['README.md', ...readdirSync(join(PACKAGE_ROOT, 'docs')).map((name) => `docs/${name}`)].filter(
  (page) => page.endsWith('.md') && programCommandsOf(page).length > 0,
);

/** A reader waits for a server's URIs, and types on in another terminal. `$!` stays the server. */
const PRELUDE = `set -e -o pipefail
server=
stop_server() { if [ -n "$server" ] && kill "$server" 2>/dev/null; then wait "$server"; fi; }
start_server() {
  stop_server; : > uris; "$@" > uris & server=$!
  until [ -s uris ]; do kill -0 "$server"; sleep 0.1; done
}
trap stop_server EXIT`;

const ADD_COMPILED = `for part in build node_modules/zstd-napi/build; do cp -a "$checkout/$part" "$installed/$part"; done`;
const REAL_PATH = /[\s=>]["']?\/(?!dev\/(stdin|null))/;
const OTHER_HOST = /(:\/\/(?!\/)(?:\w+@|(?!\w+@))|host=|--(nbd|iscsi|metrics) (?!unix:|\$))(?!127\.0\.0\.1)/;

async function freePort() {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');
  return port;
}

/** Commands that make what a page takes its reader to have already: a trace, an array, a cache. */
function belongingsFor(commands) {
  const text = commands.join('\n');
  const isMadeThere = (name) => new RegExp(`(--output|-o|--record|format|truncate -s \\S+) ${name}`).test(text);
  const named = [...new Set(text.match(/[\w-]+\.(csv(\.gz)?|blkparse|img|qcow2)\b/g))].filter(
    (name) => !isMadeThere(name),
  );
  return named.flatMap((name) => {
    if (name === 'cache.img') return ['truncate -s 1G own.img', `hibachi format ${name} --size 64M --backing own.img`];
    if (name.endsWith('.img')) return `truncate -s 1G ${name}`;
    if (name.endsWith('.qcow2')) return `qemu-img create -f qcow2 ${name} 4M`;
    if (name.endsWith('.blkparse')) return `echo '8,0 0 1 0.000000000 42 Q W 2048 + 8 [dd]' > ${name}`;
    const generate = `hibachi trace generate server --requests 1500 --size 64M --output ${name.replace('.gz', '')}`;
    return name.endsWith('.gz') ? [generate, `gzip ${name.replace('.gz', '')}`] : generate;
  });
}

/** Commands as one script, with free ports and with `root` for the system's folders. */
async function scriptOf(commands, root) {
  const ports = { 10809: await freePort(), 3260: await freePort(), 9809: await freePort() };
  const lines = commands
    .map((line) =>
      line.replace(/^hibachi serve(?!.* --(nbd|iscsi) )(.*?)\s*&?$/, 'hibachi serve$2 --nbd 127.0.0.1:10809'),
    )
    .map((line) =>
      line.replace(/^(hibachi serve.*?)\s*&?$/, 'start_server $1').replace(/^hibachi top.*/, '$& --count 1'),
    )
    .map((line) => line.replace(/(nbds?:\/\/(\w+@)?127\.0\.0\.1)(?!:)/g, '$1:10809'))
    .map((line) => line.replace(/(iscsi:\/\/127\.0\.0\.1)(?!:)/g, '$1:3260'))
    .map((line) => line.replace(/(?<=[:=])(10809|3260|9809)\b/g, (port) => ports[port]))
    .map((line) => line.replace(/ \/(etc|usr)\//g, ` ${root}/$1/`));
  const outside = lines.filter((line) => REAL_PATH.test(line.replaceAll(root, 'root')) || OTHER_HOST.test(line));
  expect(outside, 'a command that names a real path or another host belongs in a console block').toEqual([]);
  // `a && b` would hide a failure of `a` from `set -e`.
  return [
    PRELUDE,
    ...lines.map(
      (line) =>
        `echo '$' ${JSON.stringify(line).replaceAll('$', '\\$')} >&2; ${line}${line.includes('&&') ? ' || false' : ''}`,
    ),
  ].join('\n');
}

describeWith(['bash', 'git', 'npm', 'nbdinfo', 'qemu-io', 'fio', 'iscsi-ls', 'openssl'], 'the commands', () => {
  let prefix, tarball;
  const installed = () => join(prefix, 'lib/node_modules/hibachi-cache');

  /** With this checkout's compiled parts: install.test.ts compiles them. */
  async function install() {
    await sh(prefix, 'npm', ['install', '--global', '--prefix', prefix, '--ignore-scripts', tarball]);
    await sh(prefix, 'sh', ['-c', ADD_COMPILED], { checkout: PACKAGE_ROOT, installed: installed() });
  }

  beforeAll(async () => {
    prefix = mkdtempSync(join(tmpdir(), 'hibachi-'));
    tarball = await pack(join(prefix, 'clone'));
    await install();
  });
  afterAll(() => rmSync(prefix, { recursive: true, force: true }));

  async function follow(commands) {
    const folder = scratchFolder();
    const root = join(folder, 'root');
    mkdirSync(join(root, 'etc/hibachi'), { recursive: true });
    cpSync(join(installed(), 'examples'), join(folder, 'examples'), { recursive: true });
    writeFileSync(join(folder, 'script'), await scriptOf([...belongingsFor(commands), ...commands], root));
    const env = {
      ...process.env,
      npm_config_prefer_offline: 'true',
      PATH: `${prefix}/bin:${process.env.PATH}`,
      npm_config_prefix: prefix,
      checkout: PACKAGE_ROOT,
      installed: installed(),
    };
    const { code, stdout, stderr } = await run('bash', ['script'], { cwd: folder, env });
    expect(code, `${stdout}\n${stderr}`).toBe(0);
    return root;
  }

  it.each(PAGES)('of %s work', async (page) => {
    const root = await follow(programCommandsOf(page));
    expect(existsSync(join(root, 'etc/systemd/system/hibachi.service'))).toBe(page === 'docs/operating.md');
  });

  it('for an upgrade keep dirty data and a host that waits, with a stand-in for systemd', async () => {
    const [, flags] = /^ExecStart=.*\.toml (.*)/m.exec(textOf('packaging/systemd/hibachi.service'));
    const disk = 'driver=nbd,host=127.0.0.1,port=$port,export=default,reconnect-delay=300';
    await follow([
      `cp "$npm_config_prefix"/clone/*.tgz . && address=127.0.0.1:10809 && port=\${address#*:}`,
      `systemctl() { start_server hibachi serve cache.img --nbd $address --idle-flush off ${flags}; }`,
      `npm() { command npm "$@" --ignore-scripts && ${ADD_COMPILED}; }`,
      'systemctl start hibachi',
      `mkfifo typed && { qemu-io --image-opts ${disk} < typed > seen & } && reader=$! && exec 3> typed`,
      `echo 'write -P 7 0 64k' >&3 && until grep -q wrote seen; do sleep 0.1; done`,
      ...commandsOf(textOf('docs/operating.md').split('## Upgrade')[1].split('\n## ')[0], 'console'),
      // qemu-io overlooks a second line that arrives with the first.
      `echo 'read -P 7 0 64k' >&3 && until grep -qE 'read 65536|failed' seen; do sleep 0.1; done`,
      'echo quit >&3 && wait $reader && ! grep failed seen',
      `hibachi status cache.img | grep -E 'Dirty +64 KiB'`,
    ]);
  });
});
