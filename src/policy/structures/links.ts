/** Doubly linked lists of entries, at 8 bytes an entry. An entry is in at most one list of the same `Links`. */
import { NO_ENTRY } from '../contract/policy.js';

const BEFORE = 0;
const AFTER = 1;

export class Links {
  private readonly links: Int32Array;
  private nextList: number;

  /** Each list is a ring through a node of its own, numbered above the entries. */
  constructor(
    private readonly entryLimit: number,
    lists: number,
  ) {
    this.links = new Int32Array(2 * (entryLimit + lists));
    this.nextList = entryLimit;
  }

  /** Makes `count` empty lists with consecutive numbers, and returns the first. */
  newLists(count: number): number {
    const first = this.nextList;
    this.nextList += count;
    if (2 * this.nextList > this.links.length) throw new RangeError('more lists than these links were made for');
    for (let list = first; list < this.nextList; list++) this.join(list, list);
    return first;
  }

  isEmpty(list: number): boolean {
    return this.links[2 * list + AFTER] === list;
  }

  /** `NO_ENTRY` if the list is empty. */
  first(list: number): number {
    return this.after(list);
  }

  last(list: number): number {
    const node = this.links[2 * list + BEFORE];
    return node < this.entryLimit ? node : NO_ENTRY;
  }

  /** `NO_ENTRY` after the last. */
  after(entry: number): number {
    const node = this.links[2 * entry + AFTER];
    return node < this.entryLimit ? node : NO_ENTRY;
  }

  /** The list's entries in order, up to `limit`. */
  front(list: number, limit = Infinity): number[] {
    const entries: number[] = [];
    for (let entry = this.first(list); entry !== NO_ENTRY && entries.length < limit; entry = this.after(entry)) {
      entries.push(entry);
    }
    return entries;
  }

  pushFirst(list: number, entry: number): void {
    this.join(entry, this.links[2 * list + AFTER]);
    this.join(list, entry);
  }

  pushLast(list: number, entry: number): void {
    this.join(this.links[2 * list + BEFORE], entry);
    this.join(entry, list);
  }

  remove(entry: number): void {
    this.join(this.links[2 * entry + BEFORE], this.links[2 * entry + AFTER]);
  }

  moveLast(list: number, entry: number): void {
    this.remove(entry);
    this.pushLast(list, entry);
  }

  /** Moves all of `source` to the end of `list`, in constant time. */
  append(list: number, source: number): void {
    if (this.isEmpty(source)) return;
    const last = this.links[2 * source + BEFORE];
    this.join(this.links[2 * list + BEFORE], this.links[2 * source + AFTER]);
    this.join(last, list);
    this.join(source, source);
  }

  private join(before: number, after: number): void {
    this.links[2 * before + AFTER] = after;
    this.links[2 * after + BEFORE] = before;
  }
}
