// Runs in the guest, between two Unix sockets. Each fault happens once, after the test has made the file of its name.
import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';

const [front, back] = process.argv.slice(2);
const ONE_PAGE_WRITE_BYTES = 28 + 4096;

createServer((host) => {
  const server = connect(back);
  let held = Buffer.alloc(0);
  for (const socket of [host, server]) socket.on('error', () => undefined);
  server.on('close', () => host.end());
  host.on('close', () => held.length > 0 || server.end());

  // The host loses its connection, but the server does not. The write goes on its way at SIGHUP.
  host.on('data', (bytes) => {
    if (!existsSync('/run/hold-write')) return void server.write(bytes);
    held = Buffer.concat([held, bytes]);
    if (held.length < ONE_PAGE_WRITE_BYTES) return;
    rmSync('/run/hold-write');
    host.destroy();
    process.once('SIGHUP', () => {
      const done = () => writeFileSync('/run/delivered', '');
      if (server.destroyed) done();
      else server.on('data', done).on('close', done).write(held);
    });
  });

  server.on('data', (bytes) => {
    if (bytes.length < 4096 || !existsSync('/run/cut-reply')) return void host.write(bytes);
    rmSync('/run/cut-reply');
    host.end(bytes.subarray(0, 2000));
    server.destroy();
  });
}).listen(front);
