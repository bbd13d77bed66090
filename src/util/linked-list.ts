/** One item's position in a list. */
export interface ListNode {
  /** Removes the item. Calling it again is harmless. */
  leave(): void;
}

/** Items in insertion order, added and removed in constant time. Unlike a `Set`, it never rehashes. */
export class LinkedList<T> {
  /** A sentinel: the list is circular. */
  readonly #head = new Node(undefined as T);

  get isEmpty(): boolean {
    return this.#head.next === this.#head;
  }

  get first(): T | undefined {
    return this.#head.next.item;
  }

  add(item: T): ListNode {
    const node = new Node(item);
    node.next = this.#head;
    node.previous = this.#head.previous;
    node.previous.next = node;
    node.next.previous = node;
    return node;
  }

  /** Returns the items before the first that fails `test`, without visiting the rest. */
  takeWhile(test: (item: T, index: number) => boolean): T[] {
    const items: T[] = [];
    for (let node = this.#head.next; node !== this.#head && test(node.item, items.length); node = node.next) {
      items.push(node.item);
    }
    return items;
  }

  /** Skips items that are removed or added during the iteration. */
  *[Symbol.iterator](): Iterator<T> {
    const nodes: Node<T>[] = [];
    for (let node = this.#head.next; node !== this.#head; node = node.next) nodes.push(node);
    for (const node of nodes) if (node.next !== node) yield node.item;
  }
}

class Node<T> implements ListNode {
  readonly item: T;
  previous: Node<T> = this;
  next: Node<T> = this;

  constructor(item: T) {
    this.item = item;
  }

  leave(): void {
    this.previous.next = this.next;
    this.next.previous = this.previous;
    this.previous = this;
    this.next = this;
  }
}
