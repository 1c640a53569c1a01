import type { CallOptions, SharedDevice } from '../../block/block-device.js';
import type { Completion } from '../../base/steps.js';
import { Cancellation } from '../../base/cancellation.js';
import { asBlockError, BlockError } from '../../base/errors.js';
import { Command, CommandFlag, HeaderBytes } from '../../net/nbd/wire.js';
import { type BufferPool, pooledBytes } from '../../base/buffer-pool.js';
import type { Inbox } from '../../net/inbox.js';
import type { Outbox } from '../../net/outbox.js';
import type { Agreement } from './negotiation.js';
import { Replies } from './replies.js';
import { carriesData, changesData, decodeRequest, isAligned, refuseRequest, type Request } from './request.js';
import type { ByteRange, WriteOrder } from './write-order.js';

export interface TransmissionHost {
  /** Whether a request that needs this much memory may start now. */
  admit(bytes: number): boolean;
  /** A request that did not complete inline has been answered. */
  onAnswered(failure: BlockError | undefined): void;
  /** A request was refused because it covers part of a sector. */
  onMisaligned(cause: string): void;
  /** Some of a change was left out, because newer data is there. */
  onSuperseded(): void;
  /** A request gets no reply, so that its host sends it again once the connection has ended. */
  onLeftUnanswered(): void;
}

export type Stop =
  /** The inbox ran out. */
  | 'input'
  /** `admit` said no. */
  | 'limit'
  /** A change has arrived whole, and `order` must first be told whether the client is there. */
  | 'doubt'
  /** The client sent DISC. */
  | 'disconnect';

/** Turns a client's requests into calls to the device, and their outcomes into replies. It knows no socket. */
export class Transmission {
  /** Requests that the device has not completed. */
  inFlight = 0;
  /** The memory of those, and of a write that is still arriving. */
  heldBytes = 0;
  readonly replies: Replies;
  private readonly device: SharedDevice;
  private readonly cancellation = new Cancellation();
  /** For requests whose only effect is their reply. */
  private readonly readOptions = { cancellation: new Cancellation() };
  /** By a request's FUA and NO_HOLE flags. */
  private readonly callOptions: readonly CallOptions[];
  /** Admitted but not started: its payload is still arriving, or its client is in doubt. */
  private next: Request | undefined;

  constructor(
    private readonly inbox: Inbox,
    outbox: Outbox,
    private readonly pool: BufferPool,
    readonly agreement: Agreement,
    readonly order: WriteOrder,
    private readonly host: TransmissionHost,
  ) {
    this.device = agreement.volume.device;
    this.replies = new Replies(outbox, agreement.structured);
    this.callOptions = [0, 1, 2, 3].map((flags) => ({
      fua: (flags & CommandFlag.FUA) !== 0 || agreement.stay?.durable === true,
      keepAllocated: (flags & CommandFlag.NO_HOLE) !== 0,
      cancellation: this.cancellation,
    }));
  }

  /** Starts requests in the order of their arrival. Throws a `ProtocolError` at a malformed one. */
  advance(): Stop {
    const { inbox, order } = this;
    order.onInput();
    while (!inbox.filling) {
      if (this.next) {
        if (order.mustWait && changesData(this.next)) return 'doubt';
        this.start(this.next);
        this.next = undefined;
      }
      if (inbox.available < HeaderBytes.REQUEST) break;
      const request = decodeRequest(inbox.view, inbox.start);
      if (request.command === Command.DISC) return 'disconnect';
      const isWanted =
        !this.readOptions.cancellation.cancelled || changesData(request) || request.command === Command.FLUSH;
      const bytes = isWanted && carriesData(request) ? pooledBytes(request.lengthBytes) : 0;
      if (isWanted && !this.host.admit(bytes)) return 'limit';
      inbox.skip(HeaderBytes.REQUEST);
      this.heldBytes += bytes;
      if (bytes > 0) request.payload = this.pool.take(request.lengthBytes);
      if (request.command === Command.WRITE) inbox.fill(request.payload!);
      if (isWanted) this.next = request;
    }
    return 'input';
  }

  /** No reply can reach the client any more. Its reads are withdrawn or passed over, and its changes go on. */
  loseClient(): void {
    this.readOptions.cancellation.cancel();
    this.order.depart();
  }

  /** Withdraws the requests that still wait in the device. */
  cancel(): void {
    this.readOptions.cancellation.cancel();
    this.cancellation.cancel();
  }

  /** Forgets the request that has not started. Call it once the socket is closed, and so no longer reads into it. */
  abandonInput(): void {
    const payload = this.next?.payload;
    this.next = undefined;
    if (!payload) return;
    this.heldBytes -= pooledBytes(payload.length);
    this.pool.give(payload);
  }

  private start(request: Request): void {
    const { info } = this.device;
    const refusal = refuseRequest(request, info, this.agreement);
    if (refusal && !isAligned(request, info)) {
      this.host.onMisaligned(`sectors have ${info.sectorBytes} bytes: give nbd-client -block-size ${info.sectorBytes}`);
    }
    if (refusal) return this.answer(request, refusal);
    const completion = this.call(request);
    if (completion === undefined) this.answer(request, undefined);
    else this.answerLater(request, completion);
  }

  private call(request: Request): Completion {
    const { device } = this;
    const { offsetBytes, lengthBytes } = request;
    switch (request.command) {
      case Command.READ:
        return device.read(offsetBytes, request.payload!, this.readOptions);
      case Command.FLUSH:
        return device.flush(this.callOptions[0]);
      case Command.CACHE:
        return device.prefetch(offsetBytes, lengthBytes, this.readOptions);
      case Command.BLOCK_STATUS:
        return this.reportExtents(request);
    }
    const parts = this.order.begin(offsetBytes, offsetBytes + lengthBytes);
    return parts ? this.changeParts(request, parts) : this.change(request, offsetBytes, lengthBytes, request.payload);
  }

  private change(request: Request, offsetBytes: number, lengthBytes: number, data: Buffer | undefined): Completion {
    const { device } = this;
    const options = this.callOptions[request.flags & (CommandFlag.FUA | CommandFlag.NO_HOLE)];
    if (data) return device.write(offsetBytes, data, options);
    if (request.command === Command.TRIM) return device.trim(offsetBytes, lengthBytes, options);
    return device.writeZeroes(offsetBytes, lengthBytes, options);
  }

  /** It fails in the end: a client that has only shut its sending side must not be told that all was written. */
  private async changeParts(request: Request, parts: readonly ByteRange[]): Promise<never> {
    const { offsetBytes, payload } = request;
    this.host.onSuperseded();
    const outcomes = await Promise.allSettled(
      parts.map(({ start, end }) =>
        this.change(request, start, end - start, payload?.subarray(start - offsetBytes, end - offsetBytes)),
      ),
    );
    const failed = outcomes.find((outcome) => outcome.status === 'rejected');
    throw failed?.reason ?? new BlockError('ECANCELED', 'another connection has written newer data there');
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
    // Linux turns any error into EIO, where a host that stays should wait for the volume to come back.
    if (this.agreement.stay && (failure?.code === 'ESHUTDOWN' || failure?.code === 'ECANCELED')) {
      this.host.onLeftUnanswered();
    } else if (failure) this.replies.error(request, failure);
    else if (command !== Command.BLOCK_STATUS) this.replies.done(request);
  }
}
