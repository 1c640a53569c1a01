import { UsageError } from '../../base/errors.js';
import { readLines } from '../../base/text-file.js';
import { foldName, isUsableName } from './names.js';

const EVERY = '*';

/** Initiator names by volume name. `*` stands for every volume, or for every initiator. */
export type AllowedInitiators = ReadonlyMap<string, readonly string[]>;

/** Which initiator may use which volume. What it does not allow is denied. */
export class AllowList {
  private readonly byVolume: ReadonlyMap<string, ReadonlySet<string>>;

  constructor(allowed: AllowedInitiators) {
    this.byVolume = new Map([...allowed].map(([volume, names]) => [volume, new Set(names.map(foldName))]));
  }

  allows(initiatorName: string, volumeName: string): boolean {
    const entries = [this.byVolume.get(volumeName), this.byVolume.get(EVERY)];
    return entries.some((names) => names?.has(initiatorName) || names?.has(EVERY));
  }

  /** True also if its volumes are not attached now: they may be later. */
  lists(initiatorName: string): boolean {
    return [...this.byVolume.keys()].some((volume) => this.allows(initiatorName, volume));
  }

  /** True if some volume is open to any name at all. */
  get hasWildcard(): boolean {
    return this.lists(EVERY);
  }

  /** The volumes that it names and that are not among these. */
  unknownVolumes(volumeNames: readonly string[]): string[] {
    return [...this.byVolume.keys()].filter((volume) => volume !== EVERY && !volumeNames.includes(volume));
  }
}

/** A quoted word, a comment, or a bare word. Whatever else lies between words separates them. */
const WORD = /"([^"]*)"|'([^']*)'|[“‘]([^”’]*)[”’]|#.*|([^\s,;="'#\u200b]+)/gu;
const INITIATOR = /^(iqn\.\d{4}-\d\d\.|(eui|naa)\.[\da-f]{16})/i;

/** Each line is a volume, then its initiators. Errors quote no text, in case the file given is the secret's. */
export function readAllowFile(path: string): AllowedInitiators {
  const allowed = new Map<string, string[]>();
  readLines(path, 'allow list', '--iscsi-allow-file').forEach((line, index) => {
    const words = [...line.matchAll(WORD)].map((match) => match[4]?.replace(/:$/, '') ?? match.slice(1).join(''));
    const [volume, ...initiators] = words.map((word) => word.trim()).filter((word) => word !== '');
    if (volume === undefined) return;
    const wrong = initiators.findIndex(
      (name) => name !== EVERY && !(/^(iqn|eui|naa)\./i.test(name) && isUsableName(name)),
    );
    if (initiators.length === 0 || wrong >= 0 || INITIATOR.test(volume)) {
      const cause = wrong >= 0 ? `word ${wrong + 2} is not an initiator's name` : 'it needs a volume and an initiator';
      throw new UsageError(
        `${path}, line ${index + 1}: ${cause}: write the volume (or *) first, as in default iqn.1993-08.org.debian:01:web; put a name with spaces in quotes, and # before a comment`,
      );
    }
    allowed.set(volume, [...(allowed.get(volume) ?? []), ...initiators]);
  });
  if (allowed.size === 0)
    throw new UsageError(`${path} allows no initiator: add a line of a volume and its initiators`);
  return allowed;
}
