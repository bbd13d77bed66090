/** A place on a roster. Leaving twice is harmless. */
export interface ListNode {
  leave(): void;
}

/** Members in order of arrival, who come and go in constant time and, unlike a `Set`'s, leave no garbage behind. */
export class LinkedList<T> {
  /** Closes the ring. */
  readonly #head = new Link(undefined as T);

  get isEmpty(): boolean {
    return this.#head.next === this.#head;
  }

  get first(): T | undefined {
    return this.#head.next.member;
  }

  add(member: T): ListNode {
    const link = new Link(member);
    link.next = this.#head;
    link.previous = this.#head.previous;
    link.previous.next = link;
    link.next.previous = link;
    return link;
  }

  /** Those who leave before their turn are passed over, and those who join meanwhile are not met. */
  *[Symbol.iterator](): Iterator<T> {
    const links: Link<T>[] = [];
    for (let link = this.#head.next; link !== this.#head; link = link.next) links.push(link);
    for (const link of links) if (link.next !== link) yield link.member;
  }
}

class Link<T> implements ListNode {
  readonly member: T;
  previous: Link<T> = this;
  next: Link<T> = this;

  constructor(member: T) {
    this.member = member;
  }

  leave(): void {
    this.previous.next = this.next;
    this.next.previous = this.previous;
    this.previous = this;
    this.next = this;
  }
}
