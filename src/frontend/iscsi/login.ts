/** The login phase (RFC 7143, 6.3), apart from the socket. */
import { foldIscsiName, isUsableIscsiName } from '../../net/peer.js';
import { Authentication, type ChapOptions, isSecurityKey } from './authentication.js';
import type { CommandWindow } from './command-window.js';
import { LoginRefusal, LoginStatus } from './login-status.js';
import { PORTAL_GROUP_TAG } from './names.js';
import { Parameters, RECEIVE_SEGMENT_BYTES } from './negotiation.js';
import type { PduWriter } from './pdu-writer.js';
import { At, CONTINUES, DEFAULT_SEGMENT_BYTES, type Header, Opcode } from './pdu.js';
import { encodeKeys, TextCollector, type TextKeys } from './text-keys.js';

const TRANSIT = 0x80;
const [SECURITY, OPERATIONAL, FULL_FEATURE] = [0, 1, 3];
const IDENTITY_KEYS = ['InitiatorName', 'TargetName', 'SessionType'];
/** A real login has about two dozen. */
const MAX_KEYS = 256;

/** Who has logged in, and to what. */
export interface SessionIdentity {
  readonly initiatorName: string;
  /** 12 hexadecimal digits. */
  readonly isid: string;
  /** The session that the initiator wants to go on with, or 0. */
  readonly tsih: number;
  readonly connectionId: number;
  readonly discovery: boolean;
}

export interface LoginTarget {
  readonly iqn: string;
  readonly chap: ChapOptions | undefined;
  /** Makes the session of an authenticated initiator, and returns its TSIH. It may throw a `LoginRefusal`. */
  establish(identity: SessionIdentity, parameters: Parameters): number;
}

export class Login {
  identity: SessionIdentity | undefined;
  private readonly parameters = new Parameters();
  private readonly authentication: Authentication;
  private readonly text = new TextCollector();
  private readonly seen = new Map<string, string>();
  private stage: number | undefined;
  private declaredLimit = false;

  constructor(
    private readonly target: LoginTarget,
    private readonly writer: PduWriter,
    private readonly window: CommandWindow,
  ) {
    this.authentication = new Authentication(target.chap);
  }

  /** Answers a request. Throws a `LoginRefusal`, or a `ProtocolError` for text that cannot be read. */
  receive(request: Header, data: Buffer): void {
    const { stage, nextStage } = this.checkStages(request);
    this.text.add(data);
    if (request.flags & CONTINUES) return this.respond(request, stage << 2);

    const keys = this.takeNewKeys();
    const answers: TextKeys = [];
    if (this.identity === undefined) {
      this.identity = this.identify(request);
      if (!this.identity.discovery) answers.push(['TargetPortalGroupTag', String(PORTAL_GROUP_TAG)]);
    }
    const security = new Map(keys.filter(([key]) => isSecurityKey(key)));
    if (stage === SECURITY && security.size > 0) answers.push(...this.authentication.step(security));
    else if (!this.authentication.passed && (stage !== SECURITY || nextStage !== undefined)) {
      throw new LoginRefusal(LoginStatus.authenticationFailed, 'the initiator tried to skip CHAP: give it the secret');
    } else answers.push(...[...security.keys()].map((key) => [key, 'Irrelevant'] as const));
    answers.push(...this.negotiate(keys, stage));

    const text = encodeKeys(answers);
    if (text.length > DEFAULT_SEGMENT_BYTES) throw new LoginRefusal(LoginStatus.initiatorError, 'too many login keys');
    if (nextStage === undefined || !this.authentication.passed) return this.respond(request, stage << 2, text);
    this.stage = nextStage;
    const tsih = nextStage === FULL_FEATURE ? this.target.establish(this.identity, this.parameters) : undefined;
    this.respond(request, TRANSIT | (stage << 2) | nextStage, text, tsih);
  }

  refuse(request: Header, status: number): void {
    this.begin(request, 0).bytes.writeUInt16BE(status, At.loginStatus);
    this.writer.send();
  }

  /** `nextStage` is there if the initiator asks to move on. */
  private checkStages(request: Header): { stage: number; nextStage?: number } {
    if (request.opcode !== Opcode.login) throw new LoginRefusal(LoginStatus.invalidDuringLogin, 'a PDU before login');
    const stage = (request.flags >> 2) & 3;
    if (this.stage === undefined) {
      this.stage = stage;
      this.window.open(request.word(At.cmdSn));
      this.writer.statSn = request.word(At.expStatSn);
    }
    const lowestVersion = request.bytes[3];
    if (lowestVersion > 0) throw new LoginRefusal(LoginStatus.unsupportedVersion, 'an unknown version of iSCSI');
    const nextStage = request.flags & TRANSIT ? request.flags & 3 : undefined;
    const badMove = nextStage !== undefined && (nextStage <= stage || nextStage === 2 || request.flags & CONTINUES);
    if (stage !== this.stage || stage > OPERATIONAL || badMove) {
      throw new LoginRefusal(LoginStatus.initiatorError, 'the login stages are out of order');
    }
    return { stage, nextStage };
  }

  /** A key may come once. Some initiators repeat who they are in each stage, which is harmless if nothing changes. */
  private takeNewKeys(): TextKeys {
    return this.text.take().filter(([key, value]) => {
      const isIdentity = IDENTITY_KEYS.includes(key);
      if (isIdentity && this.seen.get(key) === value) return false;
      if (this.seen.has(key)) throw new LoginRefusal(LoginStatus.initiatorError, `the key ${key} came twice`);
      if (this.seen.size >= MAX_KEYS) throw new LoginRefusal(LoginStatus.initiatorError, 'too many login keys');
      this.seen.set(key, value);
      return !isIdentity;
    });
  }

  private identify(request: Header): SessionIdentity {
    const [initiatorName, targetName, type = 'Normal'] = IDENTITY_KEYS.map((key) => this.seen.get(key));
    if (type !== 'Normal' && type !== 'Discovery') {
      throw new LoginRefusal(LoginStatus.unsupportedSessionType, 'the session type is neither Normal nor Discovery');
    }
    if (!initiatorName || (type === 'Normal' && !targetName)) {
      throw new LoginRefusal(LoginStatus.missingParameter, 'the login does not name both initiator and target');
    }
    if (!isUsableIscsiName(foldIscsiName(initiatorName))) {
      throw new LoginRefusal(LoginStatus.initiatorError, "the initiator's name is malformed or too long");
    }
    if (type === 'Normal' && foldIscsiName(targetName!) !== this.target.iqn) {
      throw new LoginRefusal(LoginStatus.targetNotFound, `the initiator wants a target other than ${this.target.iqn}`);
    }
    return {
      initiatorName: foldIscsiName(initiatorName),
      isid: request.bytes.toString('hex', At.isid, At.tsih),
      tsih: request.bytes.readUInt16BE(At.tsih),
      connectionId: request.bytes.readUInt16BE(At.connectionId),
      discovery: type === 'Discovery',
    };
  }

  private negotiate(keys: TextKeys, stage: number): TextKeys {
    // The first burst may not exceed the greatest, so it is settled last.
    const last = ([key]: TextKeys[number]): number => Number(key === 'FirstBurstLength');
    const offers = keys.filter(([key]) => !isSecurityKey(key)).sort((a, b) => last(a) - last(b));
    const answers: TextKeys = [];
    for (const [key, offer] of offers) {
      const answer = this.parameters.negotiate(key, offer);
      if (answer !== undefined) answers.push([key, answer]);
    }
    if (stage === OPERATIONAL && !this.declaredLimit) {
      answers.push(['MaxRecvDataSegmentLength', String(RECEIVE_SEGMENT_BYTES)]);
      this.declaredLimit = true;
    }
    return answers;
  }

  private respond(request: Header, flags: number, text?: Buffer, tsih?: number): void {
    const header = this.begin(request, flags);
    if (tsih !== undefined) header.bytes.writeUInt16BE(tsih, At.tsih);
    this.writer.send(text);
  }

  private begin(request: Header, flags: number): Header {
    const header = this.writer.beginStatus(Opcode.loginResponse, flags, request.taskTag);
    request.bytes.copy(header.bytes, At.isid, At.isid, At.taskTag);
    return header;
  }
}
