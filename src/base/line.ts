/** A place in a `Line`. */
export interface Place<T> {
  readonly item: T;
  before: Place<T> | undefined;
  behind: Place<T> | undefined;
}

/**
 * Items in order of arrival, any of which may leave. For what comes and goes with each request: the tables that a `Set`
 * outgrows would keep its past items alive until a full garbage collection.
 */
export class Line<T> {
  private head: Place<T> | undefined;
  private tail: Place<T> | undefined;

  get first(): Place<T> | undefined {
    return this.head;
  }

  join(item: T): Place<T> {
    const place = { item, before: this.tail, behind: undefined };
    if (this.tail) this.tail.behind = place;
    else this.head = place;
    return (this.tail = place);
  }

  /** False if it had left already. */
  leave(place: Place<T>): boolean {
    const { before, behind } = place;
    if (!before && this.head !== place) return false;
    if (before) before.behind = behind;
    else this.head = behind;
    if (behind) behind.before = before;
    else this.tail = before;
    place.before = place.behind = undefined;
    return true;
  }
}
