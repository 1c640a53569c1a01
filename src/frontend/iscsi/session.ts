/** The full feature phase: which PDU goes where. */
import type { Nexus } from '../scsi/nexus.js';
import type { Initiator } from './admission.js';
import { CommandQueue, type CommandResources } from './command-queue.js';
import type { SessionIdentity } from './login.js';
import type { Parameters } from './negotiation.js';
import type { PduSink } from './pdu-reader.js';
import { At, FINAL, type Header, NO_TAG, Opcode, ProtocolError, RejectReason } from './pdu.js';
import { functionOf, manageTasks, TaskFunction } from './task-management.js';
import { type TargetListing, TextExchange } from './text-exchange.js';

const LogoutReason = { closeSession: 0, closeConnection: 1, removeForRecovery: 2 } as const;
const LogoutResponse = { closed: 0, noSuchConnection: 1, noRecovery: 2 } as const;

/** The connection that a session runs on. */
export interface Channel extends CommandResources {
  /** Ends the session now, and the connection once its replies are sent. */
  end(reason: string): void;
}

export interface SessionOptions {
  readonly initiator: Initiator;
  readonly identity: SessionIdentity;
  readonly tsih: number;
  readonly parameters: Parameters;
  readonly listing: TargetListing;
  /** A discovery session has none. */
  readonly nexus: Nexus | undefined;
  /** A cold reset ends sessions besides this one. */
  onColdReset(): void;
}

export class Session implements PduSink {
  readonly commands: CommandQueue | undefined;
  private readonly text: TextExchange;

  constructor(
    readonly channel: Channel,
    readonly options: SessionOptions,
  ) {
    const { nexus, parameters, listing, identity } = options;
    this.commands = nexus && new CommandQueue(nexus, parameters, channel);
    this.text = new TextExchange(channel.writer, parameters, listing, identity.discovery);
  }

  bufferFor(header: Header): Buffer {
    if (header.opcode === Opcode.command) return this.channel.budget.pool.take(header.dataBytes);
    const task = header.opcode === Opcode.dataOut ? this.commands?.find(header.taskTag) : undefined;
    return task?.placeFor(header) ?? Buffer.allocUnsafe(header.dataBytes);
  }

  onPdu(header: Header, data: Buffer, intact: boolean): void {
    const { commands } = this;
    const { writer, window } = this.channel;
    const { opcode } = header;
    if (!intact) writer.reject(header, RejectReason.dataDigest);
    if (opcode === Opcode.dataOut && commands) return commands.onDataOut(header, data, intact);
    if (!intact) throw new ProtocolError('a data digest is wrong: the network damaged a PDU');
    if (opcode === Opcode.login) throw new ProtocolError('a login request came after login');
    if (opcode > Opcode.logout || opcode === Opcode.dataOut) return writer.reject(header, RejectReason.notSupported);
    if (!header.immediate && !window.take(header.word(At.cmdSn))) return;

    if (opcode === Opcode.command && commands) commands.onCommand(header, data);
    else if (opcode === Opcode.taskManagement && commands) this.onTaskManagement(header, commands);
    else if (opcode === Opcode.nopOut) this.onNop(header, data);
    else if (opcode === Opcode.text) this.text.receive(header, data);
    else if (opcode === Opcode.logout) this.onLogout(header);
    else writer.reject(header, RejectReason.protocolError);
  }

  private onNop(request: Header, data: Buffer): void {
    if (request.taskTag === NO_TAG) return;
    const { writer } = this.channel;
    writer.beginStatus(Opcode.nopIn, FINAL, request.taskTag).setWord(At.transferTag, NO_TAG);
    writer.send(data.subarray(0, this.options.parameters.sendSegmentBytes));
  }

  private onTaskManagement(request: Header, commands: CommandQueue): void {
    this.answer(request, Opcode.taskManagementResponse, manageTasks(request, commands, this.channel.window));
    if (functionOf(request) === TaskFunction.targetColdReset) this.options.onColdReset();
  }

  private onLogout(request: Header): void {
    const reason = request.flags & 0x7f;
    const ours = request.bytes.readUInt16BE(At.connectionId) === this.options.identity.connectionId;
    if (reason > LogoutReason.removeForRecovery) return this.channel.writer.reject(request, RejectReason.invalidField);
    let response: number = LogoutResponse.closed;
    if (reason === LogoutReason.removeForRecovery) response = LogoutResponse.noRecovery;
    if (reason === LogoutReason.closeConnection && !ours) response = LogoutResponse.noSuchConnection;
    this.answer(request, Opcode.logoutResponse, response);
    if (response === LogoutResponse.closed) this.channel.end('the initiator logged out');
  }

  private answer(request: Header, opcode: number, response: number): void {
    const { writer } = this.channel;
    writer.beginStatus(opcode, FINAL, request.taskTag).bytes[At.response] = response;
    writer.send();
  }
}
