// The README's picture: a bar for each cache, and on it a dot for each trace.
const [WIDTH, LEFT, RIGHT, TOP, ROW] = [760, 200, 90, 62, 28];
const [OURS, OTHERS, INK] = ['#c2410c', '#9ca3af', '#1f2937'];

const text = (x, y, words, style = '') => `<text x="${x}" y="${y}" ${style}>${words}</text>`;

/** Each row has a `label`, its `shares` of the time with no cache, one for each trace, and their `mean`. */
export function drawShares(rows) {
  const most = Math.max(1, ...rows.flatMap(({ shares }) => shares));
  const xOf = (share) => Math.round(LEFT + (share / most) * (WIDTH - LEFT - RIGHT));
  const bottom = TOP + rows.length * ROW;
  const ticks = Array.from({ length: Math.floor(most * 4) + 1 }, (_, index) => index / 4).flatMap((share) => [
    `<path d="M${xOf(share)} ${TOP}V${bottom}" stroke="#e5e7eb"/>`,
    text(xOf(share), bottom + 18, `${100 * share}%`, 'text-anchor="middle"'),
  ]);
  const bars = rows.flatMap(({ label, shares, mean, isOurs }, index) => {
    const middle = TOP + (index + 0.5) * ROW;
    const style = `text-anchor="end"${isOurs ? ' font-weight="bold"' : ''}`;
    return [
      text(LEFT - 10, middle + 5, label, style),
      `<rect x="${LEFT}" y="${middle - 9}" width="${xOf(mean) - LEFT}" height="18" fill="${isOurs ? OURS : OTHERS}"/>`,
      ...shares.map((share) => `<circle cx="${xOf(share)}" cy="${middle}" r="3" stroke="#fff"/>`),
      text(WIDTH - 20, middle + 5, `${Math.round(100 * mean)}%`, style),
    ];
  });
  const title = "Modelled busy time of a RAID5's disks, as a share of that with no cache";
  const height = bottom + 32;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" font-family="sans-serif" font-size="14" fill="${INK}">`,
    `<title>${title}</title>`,
    `<rect width="${WIDTH}" height="${height}" fill="#fff"/>`,
    text(16, 26, title, 'font-size="16" font-weight="bold"'),
    text(16, 47, `Less is better. Bars are geometric means, and dots the ${rows[0].shares.length} traces.`),
    ...ticks,
    ...bars,
    '</svg>\n',
  ].join('\n');
}
