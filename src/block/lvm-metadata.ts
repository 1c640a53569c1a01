/** The text in which LVM2 describes a volume group: nested `name { … }` sections of `name = value` lines. */

const UNIT_BYTES = 512;
const TOKEN = /#.*|"(?:[^"\\\n]|\\.){0,4096}"|[{}[\]=]|[\w.+-]+/g;

class Section {
  readonly sections = new Map<string, Section>();
  /** A single value is a list of one. */
  readonly values = new Map<string, string[]>();

  number(name: string): number {
    return Number(this.values.get(name)?.[0]);
  }

  /** The sections inside the one of this name. */
  within(name: string): [name: string, section: Section][] {
    return [...(this.sections.get(name)?.sections ?? [])];
  }
}

/** Where logical volumes start, in bytes from the start of one physical volume. Undefined if the text lacks that one. */
export function logicalVolumeStarts(text: string, physicalUuid: string): number[] | undefined {
  const [group = new Section()] = parse(text).sections.values();
  const found = group
    .within('physical_volumes')
    .find(([, volume]) => volume.values.get('id')?.[0]?.replaceAll('-', '') === physicalUuid);
  if (!found) return undefined;
  const [physicalName, physical] = found;
  const starts: number[] = [];
  for (const [, volume] of group.within('logical_volumes')) {
    for (const segment of volume.sections.values()) {
      // Pairs of a physical volume and an extent. Mirrors and pools name hidden volumes, which have stripes in turn.
      const stripes = segment.number('start_extent') === 0 ? (segment.values.get('stripes') ?? []) : [];
      for (let at = 0; at < stripes.length; at += 2) {
        const units = physical.number('pe_start') + Number(stripes[at + 1]) * group.number('extent_size');
        if (stripes[at] === physicalName) starts.push(units * UNIT_BYTES);
      }
    }
  }
  return starts;
}

/** Makes what it can of any text. */
function parse(text: string): Section {
  const open = [new Section()];
  let name = '';
  let value: string[] | undefined;
  let inList = false;
  for (const [token] of text.matchAll(TOKEN)) {
    if (token.startsWith('#')) continue;
    const section = open[open.length - 1];
    if (token === '{') {
      const inner = new Section();
      section.sections.set(name, inner);
      open.push(inner);
    } else if (token === '}') open.length = Math.max(1, open.length - 1);
    else if (token === '=') section.values.set(name, (value = []));
    else if (token === '[') inList = true;
    else if (token === ']') [inList, value] = [false, undefined];
    else if (!value) name = token;
    else {
      value.push(token.replace(/^"|"$/g, ''));
      if (!inList) value = undefined;
    }
  }
  return open[0];
}
