import { once } from 'node:events';
import { createServer, type IncomingMessage, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { formatAddress, type Address } from '../block/address.js';
import { HibachiError, messageOf } from '../block/errors.js';
import type { Log } from '../block/log.js';
import { healthOf } from './health.js';
import { METRICS_CONTENT_TYPE, renderMetrics } from './metrics.js';
import type { RequestStats } from './request-stats.js';
import type { LiveStatus } from './service.js';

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
  close(): Promise<void>;
}

/** Serves `/metrics` and `/health`. Neither changes anything. */
export async function startMetricsServer(options: MetricsOptions): Promise<MetricsServer> {
  const limits = { requestTimeout: REQUEST_TIMEOUT_MS, connectionsCheckingInterval: REQUEST_TIMEOUT_MS };
  const server = createServer(limits, (request, response) => {
    route(request, options).then(
      ([code, type, body]) => response.writeHead(code, { 'content-type': type }).end(body),
      (error: unknown) => response.writeHead(500, { 'content-type': 'text/plain' }).end(`${messageOf(error)}\n`),
    );
  });
  server.maxConnections = MAX_CONNECTIONS;
  server.setTimeout(REQUEST_TIMEOUT_MS);
  const address = await listen(server, options.address);
  server.on('error', (error) =>
    options.log.warn({ error: error.message }, 'the metrics port could not accept a client'),
  );
  return {
    address,
    async close() {
      server.close().closeAllConnections();
      await once(server, 'close');
    },
  };
}

async function listen(server: Server, address: Address): Promise<Address> {
  try {
    await once(server.listen(address), 'listening');
  } catch (error) {
    throw new HibachiError(`cannot serve metrics on ${formatAddress(address)} (${messageOf(error)}): choose another`);
  }
  return 'path' in address ? address : { host: address.host, port: (server.address() as AddressInfo).port };
}

async function route(request: IncomingMessage, options: MetricsOptions): Promise<[number, string, string]> {
  if (request.method !== 'GET' && request.method !== 'HEAD') return [405, 'text/plain', 'Use GET.\n'];
  switch (request.url?.split('?')[0]) {
    case '/metrics':
      return [200, METRICS_CONTENT_TYPE, await renderMetrics(await options.status(), options.requests)];
    case '/health': {
      const health = healthOf(await options.status());
      return [health.status === 'failing' ? 503 : 200, 'application/json', `${JSON.stringify(health)}\n`];
    }
    default:
      return [404, 'text/plain', 'The routes are /metrics and /health.\n'];
  }
}
