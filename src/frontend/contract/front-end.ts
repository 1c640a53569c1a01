/** What a protocol gives the server, so that the server need know none of them. */
import type { Log } from '../../base/log.js';
import type { Schema, SettingTexts } from '../../base/setting.js';
import type { ExportTable } from '../../block/export.js';
import type { Address } from '../../net/address.js';

export interface FrontEndOptions {
  readonly addresses: readonly Address[];
  /** As the user typed them. Keys outside the front end's own schema are ignored. */
  readonly settings?: SettingTexts;
  /** Who may connect from this machine without authentication, besides root and the server's user. `*` is everyone. */
  readonly localUsers?: readonly string[];
  readonly log?: Log;
}

export interface FrontEnd {
  /** Also the flag that takes its addresses. */
  readonly name: string;
  /** For help text. */
  readonly title: string;
  readonly settings: Schema;
  /** Throws what `start` would for the options and the files that they name, so that a mistake need not wait for recovery. */
  check(options: FrontEndOptions): void;
  /** The most memory that it takes under these options, whatever its clients do. */
  peakMemoryBytes(options: FrontEndOptions): number;
  start(exports: ExportTable, options: FrontEndOptions): Promise<RunningFrontEnd>;
}

export interface RunningFrontEnd {
  /** With the ports that were really bound. */
  readonly addresses: readonly Address[];
  /** Where hosts find the volume: one for each address. */
  uris(volume: string): string[];
  /** Who is connected to the volume now, each named once and in words for an operator. */
  hosts(volume: string): string[];
  /** Stops listening and ends every connection. */
  close(): Promise<void>;
}
