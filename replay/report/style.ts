/** Plots name their colours by these variables, so one drawing serves light, dark and paper. */
const LIGHT = `
  --page: #ffffff; --card: #f5f6f8; --ink: #1b1f26; --soft: #565e6b; --line: #d9dde3; --good: #17734a; --bad: #b3261e;
  --series-0: #cf4a12; --series-1: #1f6fc0; --series-2: #14876a; --series-3: #8a4fc7;
  --series-4: #a37500; --series-5: #c43c8a; --series-6: #5c6675; --series-7: #0b8a9c;
  --step-0: #b58a00; --step-1: #5c9a2b; --step-2: #14907f; --step-3: #2674b8; --step-4: #6649b5; --step-5: #5a1a5e;
  --read: #2674b8; --write: #a8487c; --dram: #3c5a80; --nvram: #d18b1c;`;

const DARK = `
  --page: #14171c; --card: #1e232b; --ink: #e8ebef; --soft: #a6aebb; --line: #343b46; --good: #5fd39a; --bad: #ff8f85;
  --series-0: #ff8a50; --series-1: #62aefc; --series-2: #3fd0a6; --series-3: #c19bf5;
  --series-4: #e6c04a; --series-5: #f582c0; --series-6: #a9b3c2; --series-7: #4fd0e3;
  --step-0: #ecd251; --step-1: #9ad45f; --step-2: #3fcdb9; --step-3: #62aefc; --step-4: #a08cf5; --step-5: #e08be0;
  --read: #62aefc; --write: #e58ab9; --dram: #86a8d6; --nvram: #f0b24d;`;

export const STYLE = `
:root { color-scheme: light dark; ${LIGHT} }
@media screen and (prefers-color-scheme: dark) { :root { ${DARK} } }
* { box-sizing: border-box; }
body { margin: 0 auto; max-width: 60rem; padding: 2.5rem 1.25rem 3rem; background: var(--page); color: var(--ink);
  font: 15px/1.5 system-ui, sans-serif; overflow-wrap: anywhere; }
h1 { margin: 0; font-size: 1.75rem; line-height: 1.2; letter-spacing: -0.01em; }
h2 { margin: 2.5rem 0 0.75rem; padding-top: 1rem; border-top: 1px solid var(--line); font-size: 1.25rem; }
h3 { margin: 1.25rem 0 0.4rem; font-size: 1rem; }
p { margin: 0.5rem 0; }
ul { margin: 0; padding-left: 1.1rem; }
li + li { margin-top: 0.35rem; }
a { color: var(--series-1); }
code, pre { font: 0.9em ui-monospace, monospace; }
pre { padding: 0.75rem 1rem; border-radius: 6px; background: var(--card); white-space: pre-wrap; }
nav { display: flex; flex-wrap: wrap; gap: 0.2rem 1.1rem; margin-top: 0.9rem; font-size: 0.9rem; }
header p, footer, .note { color: var(--soft); }
.note, footer { font-size: 0.85rem; }
footer { margin-top: 2.5rem; padding-top: 1rem; border-top: 1px solid var(--line); }
.figures, .panels, .sides { display: grid; gap: 1.75rem 2rem; grid-template-columns: repeat(auto-fill, minmax(min(100%, 20rem), 1fr)); }
.figures { margin-top: 1rem; }
.panels { gap: 0.75rem 2rem; }
.panels.thirds { column-gap: 1rem; grid-template-columns: repeat(auto-fill, minmax(min(100%, 15rem), 1fr)); }
.panels.single { grid-template-columns: 1fr; }
figure { display: grid; grid-row: span 2; grid-template-rows: subgrid; row-gap: 0.35rem; margin: 0; min-width: 0; }
figure.wide { grid-column: 1 / -1; }
figcaption { display: flex; flex-direction: column; }
figcaption > span { flex: 1; margin-bottom: 0.25rem; color: var(--soft); font-size: 0.85rem; line-height: 1.35; }
figcaption small { margin-left: 0.4rem; padding: 0.05rem 0.45rem; border: 1px solid var(--line); border-radius: 1rem;
  color: var(--soft); font-size: 0.72rem; font-weight: 400; white-space: nowrap; vertical-align: 0.08em; }
.panel { min-width: 0; }
.panel > p { margin: 0; font-size: 0.85rem; font-weight: 600; }
.panel > svg { display: block; width: 100%; max-width: 30rem; height: auto; overflow: visible; color: var(--soft); }
.panel .empty { display: grid; place-items: center; min-height: 5rem; margin-top: 0.4rem; padding: 1rem; border-radius: 6px;
  background: var(--card); color: var(--soft); font-size: 0.85rem; text-align: center; }
.legend { display: flex; flex-wrap: wrap; align-content: start; gap: 0 1rem; font-size: 0.85rem; }
.legend svg { margin-right: 0.35rem; vertical-align: -1px; }
.sides { gap: 1rem; margin-top: 1rem; }
.sides > div { padding: 0.8rem 1rem 1rem; border-top: 3px solid var(--good); border-radius: 0 0 6px 6px; background: var(--card); font-size: 0.92rem; }
.sides > div + div { border-color: var(--bad); }
.sides h3 { margin-top: 0; }
.tiles { display: grid; gap: 0.6rem; grid-template-columns: repeat(auto-fit, minmax(8.5rem, 1fr)); margin: 1rem 0; }
.tiles div { padding: 0.6rem 0.8rem; border-radius: 6px; background: var(--card); }
.tiles dt { color: var(--soft); font-size: 0.8rem; }
.tiles dd { margin: 0; font-size: 1.2rem; font-weight: 600; }
.scroll { margin: 0.75rem 0; overflow-x: auto; }
table { width: 100%; border-collapse: collapse; font-size: 0.85rem; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: 0.25rem 0.5rem; border-bottom: 1px solid var(--line); text-align: left; }
th { color: var(--soft); font-weight: 600; vertical-align: bottom; }
.number { text-align: right; }
td.number { white-space: nowrap; }
@media print {
  :root { font-size: 10.5pt; }
  body { max-width: none; padding: 0; font-size: 10pt; print-color-adjust: exact; }
  nav { display: none; }
  .figures, .panels, .sides { grid-template-columns: 1fr 1fr; column-gap: 1.25rem; }
  .panels.thirds { grid-template-columns: repeat(3, 1fr); }
  figure, .panel, .sides, tr { break-inside: avoid; }
  h2, h3, figcaption { break-after: avoid; }
  .scroll { overflow: visible; }
  table { font-size: 7.5pt; }
  th, td { padding: 0.15rem 0.3rem; }
}`;
