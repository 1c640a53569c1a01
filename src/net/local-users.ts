import { UsageError } from '../base/errors.js';
import type { ValueType } from '../base/setting.js';

/** A user's name or number, or `*`. Whether the user exists is asked only when a server starts. */
export const LOCAL_USER: ValueType<string> = {
  placeholder: 'NAME',
  parse(text) {
    if (/^[^\p{Cc}:]+$/u.test(text.trim())) return text.trim();
    throw new UsageError(`${JSON.stringify(text)} is not a user: give a name, a number or *`);
  },
};
