import { serialDistance } from './pdu.js';

/** How many commands a session may have outstanding. */
export const WINDOW_COMMANDS = 128;

/** Command numbering and flow control (RFC 7143, 4.2.2.1). */
export class CommandWindow {
  expCmdSn = 0;
  /** Commands that have been taken and have not ended. */
  outstanding = 0;
  private maxCmdSn = 0;

  open(firstCmdSn: number): void {
    this.expCmdSn = this.maxCmdSn = firstCmdSn;
  }

  /** MaxCmdSN for a PDU that is going out. What was once offered is never taken back. */
  advertise(): number {
    const last = (this.expCmdSn + WINDOW_COMMANDS - 1 - this.outstanding) >>> 0;
    if (serialDistance(last, this.maxCmdSn) > 0) this.maxCmdSn = last;
    return this.maxCmdSn;
  }

  /**
   * Takes a number, or returns false for one outside the window, whose PDU must be ignored. On a single connection
   * commands come in order, so a number that was passed over belongs to one that the initiator withdrew.
   */
  take(cmdSn: number): boolean {
    if (serialDistance(cmdSn, this.expCmdSn) < 0 || serialDistance(this.maxCmdSn, cmdSn) < 0) return false;
    this.expCmdSn = (cmdSn + 1) >>> 0;
    return true;
  }
}
