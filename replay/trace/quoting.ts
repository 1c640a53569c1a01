/** Pieces of the user's files, made safe for a message: a terminal would obey control characters in them. */

const MAX_QUOTED_CHARACTERS = 40;

export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Cf}]/gu, '?');
}

export function quoted(text: string, maxCharacters = MAX_QUOTED_CHARACTERS): string {
  return `"${printable(text.length > maxCharacters ? `${text.slice(0, maxCharacters)}…` : text)}"`;
}

/** Names to choose from. Each is whole, since the user will type it. */
export function listed(names: readonly string[], most: number): string {
  const shown = names.slice(0, most).map((name) => quoted(name, Infinity));
  return `${shown.join(', ')}${names.length > most ? ` and ${names.length - most} more` : ''}`;
}
