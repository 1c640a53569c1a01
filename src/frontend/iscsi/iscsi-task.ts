/** A SCSI command on the wire: the data that it takes in, and the data and status that it sends (RFC 7143, 11.3 to 11.8). */
import { type BufferPool, pooledBytes } from '../../base/buffer-pool.js';
import { REQUEST_BYTES } from '../../net/memory-budget.js';
import { workspaceBytes } from '../scsi/commands.js';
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

const memoryFor = (bytes: number): number => (bytes > 0 ? pooledBytes(bytes) : 0);

export class IscsiTask extends Task {
  readonly tag: number;
  /** The memory that it may need. */
  readonly costBytes: number;
  /** That memory is counted against the session's limit. */
  admitted = false;
  /** Why it will not run, mostly as sense data. That is sent once the initiator has finished the burst. */
  fault: number | 'no room' | undefined = undefined;

  private readonly dataBytes: number;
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
    this.dataBytes = flags & (READS | WRITES) ? Math.min(expectedBytes, MAX_TRANSFER_BYTES) : 0;
    const bufferBytes = memoryFor(this.dataBytes) + memoryFor(workspaceBytes(this.cdb));
    this.costBytes = bufferBytes > 0 ? bufferBytes + REQUEST_BYTES : 0;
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
    return this.outLimitBytes === 0 || this.receivedBytes >= this.dataBytes;
  }

  /** The memory of the data that comes without an R2T, which cannot wait until the task is admitted. */
  get unsolicitedBytes(): number {
    return memoryFor(this.dataOut.length);
  }

  /** Gives up a task that has just arrived. The rest of its unsolicited data is read and dropped. */
  turnAway(): void {
    this.fault ??= 'no room';
    this.owner.pool.give(this.dataOut);
    this.dataOut = NO_BYTES;
  }

  /** Sends an R2T for the next burst. */
  solicit(transferTag: number): void {
    const { writer, parameters } = this.owner;
    this.makeRoom(this.dataBytes);
    this.burstEnd = Math.min(this.dataBytes, this.receivedBytes + parameters.maxBurstBytes);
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
    const { pool } = this.owner;
    if (this.pooledIn) pool.give(this.pooledIn);
    // The socket may be reading into the buffer of a task that ends in mid-burst.
    if (this.dataOut.length > 0 && this.inBurst) pool.discard(this.dataOut);
    else if (this.dataOut.length > 0) pool.give(this.dataOut);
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
    if (this.pooledIn) writer.outbox.adopt(this.pooledIn, dataIn.length);
    this.pooledIn = undefined;
  }

  private faultOf(header: Header): IscsiTask['fault'] {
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
