/** Status class and detail of a login response (RFC 7143, 11.13.5). */
export const LoginStatus = {
  initiatorError: 0x0200,
  authenticationFailed: 0x0201,
  notAuthorized: 0x0202,
  targetNotFound: 0x0203,
  unsupportedVersion: 0x0205,
  tooManyConnections: 0x0206,
  missingParameter: 0x0207,
  unsupportedSessionType: 0x0209,
  noSuchSession: 0x020a,
  invalidDuringLogin: 0x020b,
} as const;

/** The initiator gets the status, and the log gets the message. */
export class LoginRefusal extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}
