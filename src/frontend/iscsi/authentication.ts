/** The security stage of a login: no authentication, or CHAP one way or both (RFC 7143, 12.1.3; RFC 1994). */
import { createHash, randomBytes, timingSafeEqual } from 'node:crypto';
import { LoginRefusal, LoginStatus } from './login-status.js';
import { parseBinary, parseNumber, type TextKeys } from './text-keys.js';

export interface ChapAccount {
  readonly user: string;
  readonly secret: string;
}

export interface ChapOptions {
  /** What initiators must prove that they know. */
  readonly initiator: ChapAccount;
  /** What the target proves to an initiator that asks: mutual CHAP. */
  readonly target?: ChapAccount;
}

/** By their numbers in IANA's registry. */
const HASHES: ReadonlyMap<number, string> = new Map([
  [5, 'md5'],
  [6, 'sha1'],
  [7, 'sha256'],
  [8, 'sha3-256'],
]);

const MAX_CHALLENGE_BYTES = 1024;

export function isSecurityKey(key: string): boolean {
  return key === 'AuthMethod' || key.startsWith('CHAP_');
}

function refusal(cause: string): LoginRefusal {
  return new LoginRefusal(LoginStatus.authenticationFailed, cause);
}

export class Authentication {
  private awaiting: 'method' | 'algorithm' | 'response' | 'nothing' = 'method';
  private hash = '';
  private readonly id = randomBytes(1)[0];
  private challenge = Buffer.alloc(0);

  constructor(private readonly chap: ChapOptions | undefined) {}

  get passed(): boolean {
    return this.chap === undefined || this.awaiting === 'nothing';
  }

  /** Answers the security keys of one request, which must be the next step of the exchange. */
  step(keys: ReadonlyMap<string, string>): TextKeys {
    const { chap, awaiting } = this;
    if (awaiting === 'method' && keys.size === 1 && keys.has('AuthMethod')) return this.chooseMethod(keys);
    if (chap && awaiting === 'algorithm' && keys.size === 1) return this.sendChallenge(keys);
    if (chap && awaiting === 'response') return this.checkResponse(keys, chap);
    throw refusal('the initiator sent authentication keys out of turn');
  }

  private chooseMethod(keys: ReadonlyMap<string, string>): TextKeys {
    const method = this.chap ? 'CHAP' : 'None';
    if (!keys.get('AuthMethod')?.split(',').includes(method)) {
      throw refusal(
        this.chap
          ? 'the initiator does not offer CHAP: give it the user and secret'
          : 'the initiator insists on authentication, and the target has no secret: see --chap-secret-file',
      );
    }
    this.awaiting = this.chap ? 'algorithm' : 'nothing';
    return [['AuthMethod', method]];
  }

  private sendChallenge(keys: ReadonlyMap<string, string>): TextKeys {
    const offered = (keys.get('CHAP_A') ?? '').split(',').map(parseNumber);
    const algorithm = offered.find((number) => HASHES.has(number));
    if (algorithm === undefined) throw refusal('the initiator offers none of MD5, SHA-1, SHA-256 and SHA3-256');
    this.hash = HASHES.get(algorithm)!;
    this.challenge = randomBytes(createHash(this.hash).digest().length);
    this.awaiting = 'response';
    return [
      ['CHAP_A', String(algorithm)],
      ['CHAP_I', String(this.id)],
      ['CHAP_C', `0x${this.challenge.toString('hex')}`],
    ];
  }

  private checkResponse(keys: ReadonlyMap<string, string>, { initiator, target }: ChapOptions): TextKeys {
    const expected = this.respond(this.id, initiator, this.challenge);
    const response = parseBinary(keys.get('CHAP_R') ?? '');
    const knowsSecret = response?.length === expected.length && timingSafeEqual(response, expected);
    if (!knowsSecret || keys.get('CHAP_N') !== initiator.user) throw refusal('the CHAP user or secret is wrong');
    const answer = keys.has('CHAP_I') || keys.has('CHAP_C') ? this.proveTarget(keys, target) : [];
    this.awaiting = 'nothing';
    return answer;
  }

  private proveTarget(keys: ReadonlyMap<string, string>, account: ChapAccount | undefined): TextKeys {
    if (account === undefined) throw refusal('the initiator asks for mutual CHAP: see --mutual-chap-secret-file');
    const id = parseNumber(keys.get('CHAP_I') ?? '');
    const challenge = parseBinary(keys.get('CHAP_C') ?? '');
    if (!(id <= 255) || !challenge?.length || challenge.length > MAX_CHALLENGE_BYTES) {
      throw refusal("the initiator's CHAP challenge is malformed");
    }
    if (challenge.equals(this.challenge)) throw refusal("the initiator sent the target's own challenge back");
    return [
      ['CHAP_N', account.user],
      ['CHAP_R', `0x${this.respond(id, account, challenge).toString('hex')}`],
    ];
  }

  private respond(id: number, { secret }: ChapAccount, challenge: Buffer): Buffer {
    return createHash(this.hash).update(Buffer.of(id)).update(secret).update(challenge).digest();
  }
}
