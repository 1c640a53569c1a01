import type { CallOptions, SharedDevice } from '../../block/block-device.js';
import type { Completion } from '../../base/steps.js';
import { Cancellation } from '../../base/cancellation.js';
import { asBlockError, type BlockError } from '../../base/errors.js';
import { Command, CommandFlag, HeaderBytes } from '../../net/nbd/wire.js';
import { type BufferPool, pooledBytes } from '../../base/buffer-pool.js';
import type { Inbox } from '../../net/inbox.js';
import type { Outbox } from '../../net/outbox.js';
import type { Agreement } from './negotiation.js';
import { Replies } from './replies.js';
import { carriesData, decodeRequest, refuseRequest, type Request } from './request.js';

export interface TransmissionHost {
  /** Whether a request that needs this much memory may start now. */
  admit(bytes: number): boolean;
  /** A request that did not complete inline has been answered. */
  onAnswered(failure: BlockError | undefined): void;
}

export type Stop =
  /** The inbox ran out. */
  | 'input'
  /** `admit` said no. */
  | 'limit'
  /** The client sent DISC. */
  | 'disconnect';

/** Turns a client's requests into calls to the device, and their outcomes into replies. It knows no socket. */
export class Transmission {
  /** Requests that the device has not completed. */
  inFlight = 0;
  /** The memory of those, and of a write that is still arriving. */
  heldBytes = 0;
  private readonly device: SharedDevice;
  private readonly replies: Replies;
  private readonly cancellation = new Cancellation();
  /** By a request's FUA and NO_HOLE flags. */
  private readonly callOptions: readonly CallOptions[];
  private arriving: Request | undefined;

  constructor(
    private readonly inbox: Inbox,
    outbox: Outbox,
    private readonly pool: BufferPool,
    readonly agreement: Agreement,
    private readonly host: TransmissionHost,
  ) {
    this.device = agreement.volume.device;
    this.replies = new Replies(outbox, agreement.structured);
    this.callOptions = [0, 1, 2, 3].map((flags) => ({
      fua: (flags & CommandFlag.FUA) !== 0,
      keepAllocated: (flags & CommandFlag.NO_HOLE) !== 0,
      cancellation: this.cancellation,
    }));
  }

  /** Starts requests in the order of their arrival. Throws a `ProtocolError` at a malformed one. */
  advance(): Stop {
    const { inbox } = this;
    while (!inbox.filling) {
      if (this.arriving) {
        this.start(this.arriving);
        this.arriving = undefined;
      }
      if (inbox.available < HeaderBytes.REQUEST) break;
      const request = decodeRequest(inbox.view, inbox.start);
      if (request.command === Command.DISC) return 'disconnect';
      const bytes = carriesData(request) ? pooledBytes(request.lengthBytes) : 0;
      if (!this.host.admit(bytes)) return 'limit';
      inbox.skip(HeaderBytes.REQUEST);
      this.heldBytes += bytes;
      if (bytes > 0) request.payload = this.pool.take(request.lengthBytes);
      if (request.command === Command.WRITE && !inbox.fill(request.payload!)) this.arriving = request;
      else this.start(request);
    }
    return 'input';
  }

  /** Withdraws the requests that still wait in the device. */
  cancel(): void {
    this.cancellation.cancel();
  }

  /** Forgets a write that will never be whole. Its buffer is left to the collector, as a read may still aim at it. */
  abandonInput(): void {
    if (this.arriving) this.heldBytes -= pooledBytes(this.arriving.lengthBytes);
    this.arriving = undefined;
  }

  private start(request: Request): void {
    const refusal = refuseRequest(request, this.device.info, this.agreement);
    if (refusal) return this.answer(request, refusal);
    const completion = this.call(request);
    if (completion === undefined) this.answer(request, undefined);
    else this.answerLater(request, completion);
  }

  private call(request: Request): Completion {
    const { device } = this;
    const { offsetBytes, lengthBytes } = request;
    const options = this.callOptions[request.flags & (CommandFlag.FUA | CommandFlag.NO_HOLE)];
    switch (request.command) {
      case Command.READ:
        return device.read(offsetBytes, request.payload!, this.callOptions[0]);
      case Command.WRITE:
        return device.write(offsetBytes, request.payload!, options);
      case Command.FLUSH:
        return device.flush(this.callOptions[0]);
      case Command.TRIM:
        return device.trim(offsetBytes, lengthBytes, options);
      case Command.WRITE_ZEROES:
        return device.writeZeroes(offsetBytes, lengthBytes, options);
      case Command.CACHE:
        return device.prefetch(offsetBytes, lengthBytes, this.callOptions[0]);
      default:
        return this.reportExtents(request);
    }
  }

  private async reportExtents(request: Request): Promise<void> {
    this.replies.extents(request, await this.device.extents(request.offsetBytes, request.lengthBytes));
  }

  private answerLater(request: Request, completion: Promise<void>): void {
    const finish = (failure: BlockError | undefined): void => {
      this.inFlight--;
      this.answer(request, failure);
      this.host.onAnswered(failure);
    };
    this.inFlight++;
    completion.then(
      () => finish(undefined),
      (error) => finish(asBlockError(error)),
    );
  }

  private answer(request: Request, failure: BlockError | undefined): void {
    const { command, payload } = request;
    if (payload) this.heldBytes -= pooledBytes(payload.length);
    if (command === Command.READ && !failure) return this.replies.data(request, payload!);
    if (payload) this.pool.give(payload);
    if (failure) this.replies.error(request, failure);
    else if (command !== Command.BLOCK_STATUS) this.replies.done(request);
  }
}
