/** A SCSI command on the wire: the data that it takes in, and the data and status that it sends (RFC 7143, 11.3 to 11.8). */
import type { BufferPool } from '../../base/buffer-pool.js';
import { readLun } from '../scsi/fields.js';
import { MAX_TRANSFER_BYTES } from '../scsi/limits.js';
import type { Nexus } from '../scsi/nexus.js';
import { Sense, Status } from '../scsi/sense.js';
import { NO_BYTES, Task, type TaskAttribute } from '../scsi/task.js';
import type { Parameters } from './negotiation.js';
import type { PduWriter } from './pdu-writer.js';
import { At, FINAL, type Header, NO_TAG, Opcode } from './pdu.js';

const [READS, WRITES] = [0x40, 0x20];
const [OVERFLOW, UNDERFLOW, HAS_STATUS] = [0x04, 0x02, 0x01];
const ATTRIBUTES: readonly TaskAttribute[] = ['simple', 'simple', 'ordered', 'headOfQueue'];
const CDB_BYTES = 16;

/** What the tasks of a session share. */
export interface TaskOwner {
  readonly nexus: Nexus;
  readonly writer: PduWriter;
  readonly pool: BufferPool;
  readonly parameters: Parameters;
  mayStartLate(task: IscsiTask): boolean;
  onEnded(task: IscsiTask): void;
  onReleased(task: IscsiTask): void;
}

function copyCdb(command: Header): Buffer {
  const cdb = Buffer.allocUnsafe(CDB_BYTES);
  for (let index = 0; index < CDB_BYTES; index++) cdb[index] = command.bytes[At.cdb + index];
  return cdb;
}

export class IscsiTask extends Task {
  readonly tag: number;
  /** The memory that it may need. */
  readonly costBytes: number;
  /** That memory is counted against the session's limit. */
  admitted = false;
  /** Sense data for a transfer that went wrong. It is sent once the initiator has finished the burst. */
  fault: number | undefined = undefined;

  private readonly lunField: number;
  private pooledIn: Buffer | undefined = undefined;
  private receivedBytes: number;
  /** Where the Data-Out sequence that is under way ends, or 0 if there is none. */
  private burstEnd = 0;
  private transferTag = NO_TAG;
  private dataOutSn = 0;
  /** R2Ts and Data-In PDUs sent so far. */
  private sentSn = 0;

  /** It takes over `immediate`, which is from the pool unless it is empty. */
  constructor(
    private readonly owner: TaskOwner,
    command: Header,
    immediate: Buffer,
  ) {
    const { flags } = command;
    const expectedBytes = command.word(At.expectedLength);
    super(
      owner.nexus,
      readLun(command.bytes, At.lun),
      copyCdb(command),
      ATTRIBUTES[flags & 0x07] ?? 'simple',
      flags & READS ? expectedBytes : 0,
      flags & WRITES ? expectedBytes : 0,
    );
    this.tag = command.taskTag;
    this.lunField = command.word(At.lun);
    this.costBytes = flags & (READS | WRITES) ? Math.min(expectedBytes, MAX_TRANSFER_BYTES) : 0;
    this.dataOut = immediate;
    this.receivedBytes = immediate.length;

    const { firstBurstBytes, immediateData, initialR2t } = owner.parameters;
    const unsolicitedBytes = Math.min(this.outLimitBytes, firstBurstBytes);
    if (immediate.length > (immediateData ? unsolicitedBytes : 0)) this.fault = Sense.unexpectedUnsolicitedData;
    if (this.inLimitBytes > 0 && this.outLimitBytes > 0) this.fault = Sense.invalidFieldInInformationUnit;
    if (!(flags & FINAL) && !initialR2t && immediate.length < unsolicitedBytes) {
      this.burstEnd = unsolicitedBytes;
      this.makeRoom(unsolicitedBytes);
    }
  }

  /** The initiator owes Data-Out PDUs. */
  get inBurst(): boolean {
    return this.burstEnd > 0;
  }

  get hasAllData(): boolean {
    return this.outLimitBytes === 0 || this.receivedBytes >= this.costBytes;
  }

  /** Sends an R2T for the next burst. */
  solicit(transferTag: number): void {
    const { writer, parameters } = this.owner;
    this.makeRoom(this.costBytes);
    this.burstEnd = Math.min(this.costBytes, this.receivedBytes + parameters.maxBurstBytes);
    this.transferTag = transferTag;
    this.dataOutSn = 0;
    const header = writer.begin(Opcode.readyToTransfer, FINAL, this.tag);
    header.setWord(At.lun, this.lunField);
    header.setWord(At.transferTag, transferTag);
    header.setWord(At.dataSn, this.sentSn++);
    header.setWord(At.bufferOffset, this.receivedBytes);
    header.setWord(At.desiredLength, this.burstEnd - this.receivedBytes);
    writer.send();
  }

  /** Where a Data-Out PDU's segment goes, or `undefined` if it is not the one that is due. */
  placeFor(header: Header): Buffer | undefined {
    if (!this.inBurst || this.faultOf(header) !== undefined) return undefined;
    return this.dataOut.subarray(this.receivedBytes, this.receivedBytes + header.dataBytes);
  }

  /** Counts a Data-Out PDU of the burst that is under way. */
  receive(header: Header, data: Buffer, intact: boolean): void {
    this.fault = this.faultOf(header) ?? (intact ? undefined : Sense.protocolCrcError);
    // A segment that began to arrive before its R2T went elsewhere, and its place still has another request's bytes.
    if (data.length > 0 && data.buffer !== this.dataOut.buffer) this.fault ??= Sense.dataPhaseError;
    this.receivedBytes += header.dataBytes;
    this.dataOutSn++;
    if (!(header.flags & FINAL) && this.receivedBytes < this.burstEnd) return;
    if (this.transferTag !== NO_TAG && this.receivedBytes < this.burstEnd) this.fault ??= Sense.dataPhaseError;
    this.burstEnd = 0;
  }

  allocate(bytes: number): Buffer {
    return (this.pooledIn = this.owner.pool.take(bytes));
  }

  respond(): void {
    const expectedBytes = this.inLimitBytes || this.outLimitBytes;
    const sentNothing = this.status !== Status.good && this.outLimitBytes === 0;
    const residual = (sentNothing ? 0 : this.transferBytes) - expectedBytes;
    const residualFlag = residual === 0 ? 0 : residual > 0 ? OVERFLOW : UNDERFLOW;
    if (this.dataIn.length > 0) return this.sendDataIn(residualFlag, Math.abs(residual));

    const { writer } = this.owner;
    const header = writer.beginStatus(Opcode.response, FINAL | residualFlag, this.tag);
    header.bytes[At.status] = this.status;
    header.setWord(At.dataSn, this.sentSn);
    header.setWord(At.residual, Math.abs(residual));
    const hasSense = this.status === Status.checkCondition;
    writer.send(hasSense ? Buffer.of(0, this.sense.length, ...this.sense) : NO_BYTES);
  }

  override mayStartLate(): boolean {
    return this.owner.mayStartLate(this);
  }

  onEnded(): void {
    this.owner.onEnded(this);
  }

  onReleased(): void {
    const { pool, writer } = this.owner;
    if (this.pooledIn) writer.outbox.releaseWhenSent(this.pooledIn);
    // The socket may be reading into the buffer of a task that ends in mid-burst. That one is left to the collector.
    if (this.dataOut.length > 0 && !this.inBurst) pool.give(this.dataOut);
    this.owner.onReleased(this);
  }

  /** Only a command that succeeded has data, so the status rides on the last PDU. */
  private sendDataIn(residualFlag: number, residualBytes: number): void {
    const { writer, parameters } = this.owner;
    const { dataIn } = this;
    for (let offset = 0, end; offset < dataIn.length; offset = end) {
      const burstEnd = offset - (offset % parameters.maxBurstBytes) + parameters.maxBurstBytes;
      end = Math.min(dataIn.length, burstEnd, offset + parameters.sendSegmentBytes);
      const last = end === dataIn.length;
      const header = last
        ? writer.beginStatus(Opcode.dataIn, FINAL | HAS_STATUS | residualFlag, this.tag)
        : writer.begin(Opcode.dataIn, end === burstEnd ? FINAL : 0, this.tag);
      header.setWord(At.transferTag, NO_TAG);
      header.setWord(At.dataSn, this.sentSn++);
      header.setWord(At.bufferOffset, offset);
      if (last) header.setWord(At.residual, residualBytes);
      else header.setWord(At.statSn, 0);
      if (last && offset === 0 && dataIn === this.pooledIn) {
        this.pooledIn = undefined;
        writer.send(dataIn, true);
      } else {
        writer.send(dataIn.subarray(offset, end));
      }
    }
  }

  private faultOf(header: Header): number | undefined {
    if (this.fault !== undefined) return this.fault;
    // The RFC takes a gap in the numbers to mean that a PDU was lost to a digest error.
    if (header.word(At.dataSn) !== this.dataOutSn) return Sense.protocolCrcError;
    const inPlace =
      header.word(At.transferTag) === this.transferTag && header.word(At.bufferOffset) === this.receivedBytes;
    return inPlace && this.receivedBytes + header.dataBytes <= this.burstEnd ? undefined : Sense.dataPhaseError;
  }

  private makeRoom(bytes: number): void {
    const { dataOut } = this;
    if (dataOut.length >= bytes) return;
    this.dataOut = this.owner.pool.take(bytes);
    if (dataOut.length === 0) return;
    dataOut.copy(this.dataOut, 0, 0, this.receivedBytes);
    this.owner.pool.give(dataOut);
  }
}
