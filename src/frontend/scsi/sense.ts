/** How a command ends: status codes (SAM-5) and sense data (SPC-4, 4.5). */
import { asBlockError } from '../../base/errors.js';

export const Status = {
  good: 0x00,
  checkCondition: 0x02,
  reservationConflict: 0x18,
  taskSetFull: 0x28,
  taskAborted: 0x40,
} as const;

/** A sense key, an additional sense code and its qualifier, a byte each. */
export const Sense = {
  none: 0x00_00_00,
  becomingReady: 0x02_04_01,
  writeError: 0x03_0c_00,
  unrecoveredReadError: 0x03_11_00,
  internalTargetFailure: 0x04_44_00,
  invalidFieldInInformationUnit: 0x05_0e_03,
  parameterListLengthError: 0x05_1a_00,
  invalidOperationCode: 0x05_20_00,
  lbaOutOfRange: 0x05_21_00,
  invalidFieldInCdb: 0x05_24_00,
  logicalUnitNotSupported: 0x05_25_00,
  invalidFieldInParameterList: 0x05_26_00,
  invalidReleaseOfReservation: 0x05_26_04,
  insufficientRegistrationResources: 0x05_55_04,
  powerOnOrReset: 0x06_29_00,
  resetFunctionOccurred: 0x06_29_03,
  modeParametersChanged: 0x06_2a_01,
  reservationsPreempted: 0x06_2a_03,
  reservationsReleased: 0x06_2a_04,
  registrationsPreempted: 0x06_2a_05,
  capacityChanged: 0x06_2a_09,
  reportedLunsChanged: 0x06_3f_0e,
  writeProtected: 0x07_27_00,
  softwareWriteProtected: 0x07_27_02,
  spaceAllocationFailed: 0x07_27_07,
  unexpectedUnsolicitedData: 0x0b_0c_0c,
  protocolCrcError: 0x0b_47_05,
  dataPhaseError: 0x0b_4b_00,
  miscompare: 0x0e_1d_00,
} as const;

interface SenseDetail {
  /** The INFORMATION field: for a miscompare, the offset of the first byte that differs. */
  readonly information?: number;
  /** The byte of the CDB, or of the parameter list, that is wrong. */
  readonly fieldByte?: number;
}

/** Ends a command with CHECK CONDITION. */
export class CheckCondition extends Error {
  constructor(
    readonly sense: number,
    readonly detail: SenseDetail = {},
  ) {
    super(`sense ${sense.toString(16).padStart(6, '0')}`);
  }
}

/** Ends a command with RESERVATION CONFLICT. */
export class ReservationConflict extends Error {}

export function invalidCdbField(fieldByte: number): CheckCondition {
  return new CheckCondition(Sense.invalidFieldInCdb, { fieldByte });
}

export function invalidParameter(fieldByte: number): CheckCondition {
  return new CheckCondition(Sense.invalidFieldInParameterList, { fieldByte });
}

/** What a host is told when the device fails. */
export function senseOfFailure(error: unknown, wasWriting: boolean): number {
  switch (asBlockError(error).code) {
    case 'ENOSPC':
      return Sense.spaceAllocationFailed;
    case 'EPERM':
      return Sense.writeProtected;
    case 'EINVAL':
      return Sense.lbaOutOfRange;
    // Hosts retry this one, and so ride out a restart.
    case 'ESHUTDOWN':
    case 'ECANCELED':
      return Sense.becomingReady;
    case 'EIO':
      return wasWriting ? Sense.writeError : Sense.unrecoveredReadError;
  }
}

export function encodeSense(sense: number, descriptorFormat: boolean, detail: SenseDetail = {}): Buffer {
  const { information, fieldByte } = detail;
  const pointer = Buffer.alloc(3);
  if (fieldByte !== undefined) {
    pointer[0] = sense === Sense.invalidFieldInCdb ? 0xc0 : 0x80;
    pointer.writeUInt16BE(fieldByte, 1);
  }
  if (!descriptorFormat) {
    const data = Buffer.alloc(18);
    data[0] = information === undefined ? 0x70 : 0xf0;
    data[2] = sense >> 16;
    data.writeUInt32BE(information ?? 0, 3);
    data[7] = data.length - 8;
    data.writeUInt16BE(sense & 0xffff, 12);
    pointer.copy(data, 15);
    return data;
  }
  const parts = [Buffer.of(0x72, sense >> 16, (sense >> 8) & 0xff, sense & 0xff, 0, 0, 0, 0)];
  if (information !== undefined) {
    const descriptor = Buffer.of(0x00, 0x0a, 0x80, 0, 0, 0, 0, 0, 0, 0, 0, 0);
    descriptor.writeUInt32BE(information, 8);
    parts.push(descriptor);
  }
  if (fieldByte !== undefined) parts.push(Buffer.of(0x02, 0x06, 0, 0, ...pointer, 0));
  const data = Buffer.concat(parts);
  data[7] = data.length - 8;
  return data;
}
