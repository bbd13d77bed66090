import { invalid } from '../../core/errors.ts';
import { checkText } from '../../core/names.ts';
import { load } from './driver.ts';

export const OPEN_ACL = 'world:anyone:cdrwa';
/** Whoever has logged in as the creator did. */
export const CREATOR_ACL = 'auth::cdrwa';

/** In the order of their bits. */
const PERMISSIONS = 'rwcda';
/** All but the right to change the list. */
const NEEDED = 0b1111;

/** The access list of the nodes that we make, written as zkCli takes it. */
export class Acl {
  readonly text: string;
  readonly #rules: { scheme: string; id: string; permissions: number }[];

  constructor(text: unknown) {
    this.text = checkText(text, 'acl', 4096);
    this.#rules = this.text.split(',').map((rule) => {
      const [, scheme, id = '', letters = ''] = /^(\w+):([^\s'"\p{Cc}]*):([rwcda]+)$/u.exec(rule) ?? [];
      // Not quoted: a digest is nearly a password.
      if (!scheme)
        throw invalid(`acl must be SCHEME:ID:PERMISSIONS, as in ${OPEN_ACL}, with commas between several`);
      const permissions = [...letters].reduce((bits, letter) => bits | (1 << PERMISSIONS.indexOf(letter)), 0);
      return { scheme, id, permissions };
    });
    // Otherwise the first node that we made would be one that nobody can use.
    const granted = this.#rules.reduce((bits, { permissions }) => bits | permissions, 0);
    if ((granted & NEEDED) !== NEEDED)
      throw invalid('acl must give its own user at least the permissions cdrw');
  }

  /** The open list is the driver's default, so a bundle with the user's own client need not load the driver. */
  async forDriver(): Promise<unknown[] | undefined> {
    if (this.text === OPEN_ACL) return undefined;
    const { ACL, Id } = await load();
    return this.#rules.map(({ scheme, id, permissions }) => new ACL(permissions, new Id(scheme, id)));
  }
}
