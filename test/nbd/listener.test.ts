import { once } from 'node:events';
import { existsSync, linkSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { SILENT_LOG } from '../../src/base/log.js';
import { BufferPool } from '../../src/base/buffer-pool.js';
import { Link } from '../../src/net/link.js';
import { listen } from '../../src/net/listener.js';
import { scratchFolder } from '../support/run.js';

async function start(addresses, serve = async (socket) => void socket.end('hello').resume()) {
  const listener = await listen({ addresses, maxConnections: 4, log: SILENT_LOG, serve });
  onTestFinished(() => listener.close());
  return listener;
}

const greeting = async (address) => String((await once(connect(address), 'data'))[0]);

it('makes a socket for its owner alone, and removes it', async () => {
  const path = join(scratchFolder(), 'a.sock');
  const listener = await start([{ path }]);
  expect(statSync(path).mode & 0o777).toBe(0o600);
  listener.close();
  expect(existsSync(path)).toBe(false);
});

it('replaces a stale socket, but not a live one or a file', async () => {
  const folder = scratchFolder();
  const [first, path, file] = ['first', 'stale', 'file'].map((name) => join(folder, name));
  const crashed = await start([{ path: first }]);
  linkSync(first, path);
  crashed.close();
  await start([{ path }]);
  await expect(start([{ path }])).rejects.toThrow('another program listens there');
  expect(await greeting({ path })).toBe('hello');

  writeFileSync(file, 'precious');
  await expect(start([{ path: file }])).rejects.toThrow('not a socket');
  expect(readFileSync(file, 'utf8')).toBe('precious');
  await expect(start([{ path: join(folder, 'no', 'a.sock') }])).rejects.toThrow('does not exist');
});

it('listens on every address or on none', async () => {
  const [taken] = (await start([{ host: '127.0.0.1', port: 0 }])).addresses;
  const path = join(scratchFolder(), 'a.sock');
  await expect(start([{ path }, taken])).rejects.toThrow(`cannot listen on 127.0.0.1:${taken.port}: another program`);
  expect(existsSync(path)).toBe(false);
});

// If this fails on a new Node, the private API has changed: all still works, through the slower fallback.
it('reads an accepted socket straight into the inbox on this version of Node', async () => {
  const serve = (socket) =>
    new Promise((onClose) => {
      let copied = false;
      const link = new Link(socket, new BufferPool(), {
        onClose,
        onInput: () => (link.outbox.append(Buffer.from(`copied: ${copied}`)), link.end()),
      });
      const push = link.inbox.push.bind(link.inbox);
      link.inbox.push = (chunk) => ((copied = true), push(chunk));
    });
  const client = connect((await start([{ host: '127.0.0.1', port: 0 }], serve)).addresses[0]);
  client.write('?');
  expect(String((await once(client, 'data'))[0])).toBe('copied: false');
});
