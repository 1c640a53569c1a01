/** What a protocol gives the server, so that the server need know none of them. */
import type { Log } from '../../base/log.js';
import type { Schema, SettingTexts } from '../../base/setting.js';
import type { ExportTable } from '../../block/export.js';
import type { Address } from '../../net/address.js';
import type { Access, AllowList } from '../../net/allow-list.js';

export interface FrontEndOptions {
  readonly addresses: readonly Address[];
  /** As the user typed them. Keys outside the front end's own schema are ignored. */
  readonly settings?: SettingTexts;
  /** Who may connect from this machine without authentication, besides root and the server's user. `*` is everyone. */
  readonly localUsers?: readonly string[];
  /** Without it, every host that is admitted may use every volume. */
  readonly allow?: AllowList;
  readonly log?: Log;
}

export interface FrontEnd {
  /** Also the flag that takes its addresses. */
  readonly name: string;
  /** For help text. */
  readonly title: string;
  readonly settings: Schema;
  /** The keys of `settings` that a reload can change. */
  readonly reloadable: readonly string[];
  /**
   * Checks the options and reads the files that they name, so that a mistake need not wait for recovery. Gives the
   * function that starts it, which reads no file again: a secret may come through a pipe.
   */
  prepare(options: FrontEndOptions): (exports: ExportTable) => Promise<RunningFrontEnd>;
  /** The most memory that it takes under these options, whatever its clients do. */
  peakMemoryBytes(options: FrontEndOptions): number;
}

export interface RunningFrontEnd {
  /** With the ports that were really bound. */
  readonly addresses: readonly Address[];
  /** Where hosts find the volume: one for each address. */
  uris(volume: string): string[];
  /** Who is connected to the volume now, each named once and in words for an operator. */
  hosts(volume: string): string[];
  /** Reads and checks who gets in under these options, as `prepare` does, and changes nothing. */
  prepareReload(options: FrontEndOptions): PreparedReload;
  /** Stops listening and ends every connection. */
  close(): Promise<void>;
}

/** A connection stays if what it proved when it came would still admit it. */
export interface PreparedReload {
  /** What `apply` would do to the hosts that are connected now. */
  changes(): AccessChange[];
  /** Resolves when the connections that are no longer allowed have ended. It does not fail. */
  apply(): Promise<void>;
}

export interface AccessChange {
  readonly host: string;
  readonly volume: string;
  readonly access: Access;
  /** Why it has `none`. */
  readonly cause?: string;
}

/** How `hosts` names one. */
export function describeHost(host: string, readOnly: boolean): string {
  return readOnly ? `${host}, read-only` : host;
}
