import type { DeviceInfo } from '../../block/block-device.js';
import type { Export, ExportTable } from '../../block/export.js';
import { stripeBytes } from '../../block/geometry.js';
import { counted, FieldReader, printable, uint16, uint32, uint64 } from '../../net/nbd/fields.js';
import {
  ALLOCATION_CONTEXT,
  EXPORT_PADDING_BYTES,
  ExportFlag,
  HandshakeFlag,
  HeaderBytes,
  Info,
  Magic,
  MAX_PAYLOAD_BYTES,
  Option,
  OptionReply,
  ProtocolError,
  STAY_ID_BYTES,
  StayFlag,
} from '../../net/nbd/wire.js';
import { PAGE_BYTES } from '../../block/page.js';
import { type Access, NOT_LISTED } from '../../net/allow-list.js';
import type { Inbox } from '../../net/inbox.js';
import type { Outbox } from '../../net/outbox.js';
import type { Admission, Client } from './admission.js';
import { ALLOCATION_CONTEXT_ID } from './replies.js';

/** What client and server have settled on. */
export interface Agreement {
  readonly volume: Export;
  readonly structured: boolean;
  readonly blockStatus: boolean;
  /** For this client alone. A reload may change it. */
  readOnly: boolean;
  readonly stay?: Stay;
}

/** What a host asks for that stays mounted while it reconnects. */
export interface Stay {
  /** Such a host never learns that a power cut took its unflushed writes, so every change is treated as FUA. */
  readonly durable: boolean;
  /** The same on the connection that replaces this one. */
  readonly linkId: string;
}

export type NegotiationStep = Agreement | 'start-tls' | 'abort';

export interface NegotiationOptions {
  readonly exports: Pick<ExportTable, 'list' | 'find'>;
  /** A reload may replace it at any moment. */
  admission: Admission;
  /** False while an export can take no more connections. */
  hasRoom(volume: Export): boolean;
}

export interface Applicant {
  readonly client: Client;
  /** For a refusal that the server's operator can lift. Many clients do not show what they are told. */
  onRefused(cause: string): void;
}

/** What a client takes the sector size to be unless it asks. */
const DEFAULT_SECTOR_BYTES = 512;
const SERVER_FLAGS = HandshakeFlag.FIXED_NEWSTYLE | HandshakeFlag.NO_ZEROES;
const MAX_OPTION_BYTES = 32 * 1024;
const MAX_UNREAD_BYTES = 2 ** 20;

/** Answers one option with an error; the handshake goes on. */
class Refusal extends Error {
  constructor(
    readonly reply: number,
    message: string,
  ) {
    super(message);
  }
}

/** The server's side of the fixed newstyle handshake. It knows no socket, and throws a `ProtocolError` to hang up. */
export class Negotiation {
  private clientFlags: number | undefined;
  private option = 0;
  private secure = false;
  private structured = false;
  private askedForBlockSize = false;
  /** The export for which `base:allocation` was selected. */
  private allocationOf: Export | undefined;
  private stay: Stay | undefined;

  constructor(
    private readonly inbox: Inbox,
    private readonly outbox: Outbox,
    private readonly options: NegotiationOptions,
    private readonly applicant: Applicant,
  ) {
    this.send(uint64(Magic.GREETING), uint64(Magic.OPTION), uint16(SERVER_FLAGS));
  }

  /** Answers options until the inbox runs out, or the connection has a step to take. */
  advance(): NegotiationStep | undefined {
    const { inbox } = this;
    if (this.clientFlags === undefined) {
      if (inbox.available < 4) return;
      this.clientFlags = inbox.view.getUint32(inbox.start);
      inbox.skip(4);
      if (this.clientFlags & ~SERVER_FLAGS) throw new ProtocolError('the client does not speak NBD');
    }
    while (inbox.available >= HeaderBytes.OPTION) {
      if (inbox.view.getBigUint64(inbox.start) !== Magic.OPTION) throw new ProtocolError('an option has a bad magic');
      if (this.outbox.unsentBytes > MAX_UNREAD_BYTES) throw new ProtocolError('the client reads no replies');
      this.option = inbox.view.getUint32(inbox.start + 8);
      const lengthBytes = inbox.view.getUint32(inbox.start + 12);
      if (lengthBytes > MAX_OPTION_BYTES) {
        if (this.option !== Option.EXPORT_NAME) this.reply(OptionReply.ERR_TOO_BIG);
        throw new ProtocolError(`an option of ${lengthBytes} bytes is over the limit of ${MAX_OPTION_BYTES}`);
      }
      if (inbox.available < HeaderBytes.OPTION + lengthBytes) return;
      inbox.skip(HeaderBytes.OPTION + lengthBytes);
      const step = this.answerOrRefuse(new FieldReader(inbox.bytes.subarray(inbox.start - lengthBytes, inbox.start)));
      // Bytes sent ahead of the TLS handshake would pass for ones that came through it.
      if (step === 'start-tls' && inbox.available > 0) throw new ProtocolError('plain text follows STARTTLS');
      if (step) return step;
    }
  }

  private answerOrRefuse(fields: FieldReader): NegotiationStep | undefined {
    try {
      return this.answer(fields);
    } catch (error) {
      if (!(error instanceof Refusal || error instanceof ProtocolError)) throw error;
      // This option has no way to say no.
      if (this.option === Option.EXPORT_NAME) throw new ProtocolError(error.message);
      this.reply(error instanceof Refusal ? error.reply : OptionReply.ERR_INVALID, error.message);
    }
  }

  private answer(fields: FieldReader): NegotiationStep | undefined {
    if (this.option === Option.ABORT) {
      this.reply(OptionReply.ACK);
      return 'abort';
    }
    if (this.option === Option.STARTTLS) return this.startTls(fields);
    const { admission } = this.options;
    if (admission.requiresTls && !this.secure) throw new Refusal(OptionReply.ERR_TLS_REQD, 'TLS is required');
    const refusal = admission.refusalOf(this.applicant.client);
    if (refusal !== undefined) throw this.loggedRefusal(OptionReply.ERR_POLICY, refusal);
    switch (this.option) {
      case Option.EXPORT_NAME:
        return this.enterByName(fields.remainingText());
      case Option.GO:
      case Option.INFO:
        return this.describe(fields);
      case Option.LIST:
        fields.expectEnd();
        for (const volume of this.options.exports.list()) {
          if (this.accessTo(volume) !== 'none') this.reply(OptionReply.SERVER, counted(volume.name));
        }
        break;
      case Option.STRUCTURED_REPLY:
        fields.expectEnd();
        this.structured = true;
        break;
      case Option.LIST_META_CONTEXT:
      case Option.SET_META_CONTEXT:
        this.matchContexts(fields);
        break;
      case Option.STAY:
        this.stay = readStay(fields);
        break;
      default:
        throw new Refusal(OptionReply.ERR_UNSUP, `option ${this.option} is not supported`);
    }
    this.reply(OptionReply.ACK);
  }

  private startTls(fields: FieldReader): NegotiationStep {
    fields.expectEnd();
    if (!this.options.admission.tls) throw new Refusal(OptionReply.ERR_POLICY, 'this server has no TLS credentials');
    if (this.secure) throw new Refusal(OptionReply.ERR_INVALID, 'TLS has been started already');
    this.secure = true;
    // What was agreed in the open may have been agreed by someone else.
    this.structured = false;
    this.askedForBlockSize = false;
    this.allocationOf = undefined;
    this.stay = undefined;
    this.reply(OptionReply.ACK);
    return 'start-tls';
  }

  private enterByName(name: string): Agreement {
    const volume = this.find(name);
    const agreement = this.agree(volume);
    const padding = Buffer.alloc(this.clientFlags! & HandshakeFlag.NO_ZEROES ? 0 : EXPORT_PADDING_BYTES);
    this.send(this.sizeAndFlags(volume), padding);
    return agreement;
  }

  private describe(fields: FieldReader): Agreement | undefined {
    const name = fields.countedText();
    const wanted = Array.from({ length: fields.uint16() }, () => fields.uint16());
    fields.expectEnd();
    if (wanted.includes(Info.BLOCK_SIZE)) this.askedForBlockSize = true;
    const volume = this.find(name);
    const agreement = this.option === Option.GO ? this.agree(volume) : undefined;
    const { info } = volume.device;
    this.reply(OptionReply.INFO, uint16(Info.EXPORT), this.sizeAndFlags(volume));
    if (wanted.includes(Info.NAME)) this.reply(OptionReply.INFO, uint16(Info.NAME), volume.name);
    if (wanted.includes(Info.DESCRIPTION)) this.reply(OptionReply.INFO, uint16(Info.DESCRIPTION), identityOf(volume));
    const blockSizes = [info.sectorBytes, preferredBytes(info), MAX_PAYLOAD_BYTES];
    this.reply(OptionReply.INFO, uint16(Info.BLOCK_SIZE), ...blockSizes.map(uint32));
    this.reply(OptionReply.ACK);
    return agreement;
  }

  private matchContexts(fields: FieldReader): void {
    const selecting = this.option === Option.SET_META_CONTEXT;
    if (selecting) this.allocationOf = undefined;
    if (selecting && !this.structured) throw new Refusal(OptionReply.ERR_INVALID, 'agree on structured replies first');
    const name = fields.countedText();
    const queries: string[] = [];
    for (let left = fields.uint32(); left > 0; left--) queries.push(fields.countedText());
    fields.expectEnd();
    const volume = this.find(name);
    const listsAll = !selecting && (queries.length === 0 || queries.includes('base:'));
    if (!listsAll && !queries.includes(ALLOCATION_CONTEXT)) return;
    if (selecting) this.allocationOf = volume;
    this.reply(OptionReply.META_CONTEXT, uint32(selecting ? ALLOCATION_CONTEXT_ID : 0), ALLOCATION_CONTEXT);
  }

  private find(name: string): Export {
    const volume = this.options.exports.find(name);
    if (volume && this.accessTo(volume) !== 'none') return volume;
    if (volume) this.applicant.onRefused(`it asked for ${volume.name}, and ${NOT_LISTED}`);
    // The client is not told whether a volume that it may not use exists.
    if (volume || name !== '') {
      throw new Refusal(OptionReply.ERR_UNKNOWN, `no export "${printable(name)}" is being served to this client`);
    }
    throw this.loggedRefusal(
      OptionReply.ERR_UNKNOWN,
      "the empty export name means the cache's first volume, which is not being served: ask for a volume by its name",
    );
  }

  private accessTo({ name }: Export): Access {
    return this.options.admission.accessOf(this.applicant.client, name);
  }

  private agree(volume: Export): Agreement {
    if (!this.options.hasRoom(volume))
      throw new Refusal(OptionReply.ERR_POLICY, 'too many requests hang on this export');
    const { sectorBytes } = volume.device.info;
    // Such a client would fail on small requests, and read a partition table's sector numbers as other places.
    if (sectorBytes > DEFAULT_SECTOR_BYTES && !this.askedForBlockSize && !this.options.admission.assumeAligned) {
      throw this.loggedRefusal(
        OptionReply.ERR_BLOCK_SIZE_REQD,
        `sectors have ${sectorBytes} bytes, and the client did not ask: give nbd-client -block-size ${sectorBytes}, and the server --nbd-assume-aligned`,
      );
    }
    const readOnly = this.accessTo(volume) === 'read-only';
    return {
      volume,
      structured: this.structured,
      blockStatus: this.allocationOf === volume,
      readOnly,
      stay: this.stay,
    };
  }

  private loggedRefusal(reply: number, cause: string): Refusal {
    this.applicant.onRefused(cause);
    return new Refusal(reply, cause);
  }

  private sizeAndFlags(volume: Export): Buffer {
    const { info } = volume.device;
    const readOnly = info.readOnly || this.accessTo(volume) === 'read-only';
    const always = ExportFlag.HAS_FLAGS | ExportFlag.SEND_FLUSH | ExportFlag.CAN_MULTI_CONN | ExportFlag.SEND_CACHE;
    const changes = readOnly ? ExportFlag.READ_ONLY : ExportFlag.SEND_TRIM | ExportFlag.SEND_WRITE_ZEROES;
    const flags = always | changes | ExportFlag.SEND_FUA | (this.structured ? ExportFlag.SEND_DF : 0);
    return Buffer.concat([uint64(info.sizeBytes), uint16(flags)]);
  }

  private reply(type: number, ...data: (Buffer | string)[]): void {
    this.send(uint64(Magic.OPTION_REPLY), uint32(this.option), uint32(type), counted(...data));
  }

  private send(...parts: Buffer[]): void {
    this.outbox.append(Buffer.concat(parts));
  }
}

function readStay(fields: FieldReader): Stay {
  const flags = fields.uint32();
  const linkId = Array.from({ length: STAY_ID_BYTES / 4 }, () => fields.uint32()).join();
  fields.expectEnd();
  if (flags & ~StayFlag.DURABLE) throw new Refusal(OptionReply.ERR_INVALID, `flags ${flags} are not supported`);
  return { durable: flags === StayFlag.DURABLE, linkId };
}

/** Hosts compare this text across restarts and upgrades, to know that the same volume came back. Never change it. */
function identityOf({ scsi }: Export): string {
  return `hibachi volume naa.${scsi.naa} serial ${scsi.serial}`;
}

/** The protocol wants a power of two: the largest that divides a stripe never straddles two of them. */
function preferredBytes({ geometry }: DeviceInfo): number {
  let bytes = PAGE_BYTES;
  while (geometry && bytes < MAX_PAYLOAD_BYTES && stripeBytes(geometry) % (2 * bytes) === 0) bytes *= 2;
  return bytes;
}
