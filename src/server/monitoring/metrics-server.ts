import { createServer, type IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import type { Address } from '../../net/address.js';
import { messageOf } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { listen } from '../../net/listener.js';
import { METRICS_CONTENT_TYPE, renderMetrics } from './metrics.js';
import type { RequestStats } from './request-stats.js';
import type { LiveStatus } from '../control/service.js';

const MAX_CONNECTIONS = 64;
const REQUEST_TIMEOUT_MS = 10_000;

export interface MetricsOptions {
  readonly address: Address;
  readonly status: () => Promise<LiveStatus>;
  readonly requests: RequestStats;
  readonly log: Log;
}

export interface MetricsServer {
  /** With the port that was chosen, if 0 was asked for. */
  readonly address: Address;
  close(): void;
}

/** Serves `/metrics` and `/health`. Neither changes anything. */
export async function startMetricsServer(options: MetricsOptions): Promise<MetricsServer> {
  const http = createServer((request, response) => {
    route(request, options).then(
      ([code, type, body]) => response.writeHead(code, { 'content-type': type, connection: 'close' }).end(body),
      (error: unknown) => response.writeHead(500, { connection: 'close' }).end(`${messageOf(error)}\n`),
    );
  });
  const sockets = new Set<Socket>();
  const listener = await listen({
    addresses: [options.address],
    maxConnections: MAX_CONNECTIONS,
    log: options.log,
    async serve(socket) {
      const cutOff = setTimeout(() => socket.destroy(), REQUEST_TIMEOUT_MS);
      sockets.add(socket);
      http.emit('connection', socket);
      await new Promise((resolve) => socket.resume().once('close', resolve));
      sockets.delete(socket);
      clearTimeout(cutOff);
    },
  });
  return {
    address: listener.addresses[0],
    close() {
      listener.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}

async function route(request: IncomingMessage, options: MetricsOptions): Promise<[number, string, string]> {
  if (request.method !== 'GET' && request.method !== 'HEAD') return [405, 'text/plain', 'Use GET.\n'];
  switch (request.url?.split('?')[0]) {
    case '/metrics':
      return [200, METRICS_CONTENT_TYPE, await renderMetrics(await options.status(), options.requests)];
    case '/health': {
      const { health } = await options.status();
      return [health.status === 'failing' ? 503 : 200, 'application/json', `${JSON.stringify(health)}\n`];
    }
    default:
      return [404, 'text/plain', 'The routes are /metrics and /health.\n'];
  }
}
