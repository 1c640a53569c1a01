// A policy of one's own: the least recently written page goes back together with the dirty pages that follow it.
//
//   hibachi simulate TRACE --policy ./neighbours-policy.js,hibachi --cache 8M
import { definePolicy } from 'hibachi-cache';

const REACH_PAGES = 128;

export default definePolicy({
  name: 'neighbours',
  summary: 'LRU, but a write-back takes the dirty pages of the next 512 KiB along',
  dirty({ keyOf, findDirty }) {
    // A Set keeps its order of insertion, which makes it an LRU list.
    const pages = new Set();
    return {
      add: (entry) => pages.add(entry),
      remove: (entry) => pages.delete(entry),
      refresh(entry) {
        pages.delete(entry);
        pages.add(entry);
      },
      takeNext() {
        const [oldest] = pages;
        const taken = [];
        for (let distance = 0; distance < REACH_PAGES; distance++) {
          const entry = findDirty(keyOf(oldest) + distance);
          if (pages.delete(entry)) taken.push(entry);
        }
        return taken;
      },
    };
  },
});
