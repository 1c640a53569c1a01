/** The frame of every report: one file with no script, which loads nothing. */
import { VERSION } from '../../src/base/version.js';
import { TextOutput } from '../trace/text-output.js';
import { html, Html, type Content } from './html.js';
import { STYLE } from './style.js';

export interface Section {
  readonly title: string;
  readonly body: Content;
}

export interface Page {
  readonly title: string;
  readonly subtitle: string;
  readonly sections: readonly Section[];
}

export function renderPage({ title, subtitle, sections }: Page): string {
  // prettier-ignore
  return html`<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>${title}</title>
<style>${new Html(STYLE)}</style>
</head>
<body>
<header>
<h1>${title}</h1>
<p>${subtitle}</p>
<nav>${sections.map((section, index) => html`<a href="#section-${index}">${section.title}</a>`)}</nav>
</header>
<main>
${sections.map((section, index) => html`<section id="section-${index}"><h2>${section.title}</h2>${section.body}</section>\n`)}
</main>
<footer>Made by hibachi ${VERSION}. “The paper” is “Hibachi: A Cooperative Hybrid Cache with NVRAM and DRAM for Storage
Arrays”, by Fan, Wu, Park, Diehl, Voigt and Du. Point at a mark to see its value.</footer>
</body>
</html>`.markup;
}

export function writePage(path: string, page: Page): void {
  const text = renderPage(page);
  const output = new TextOutput(path);
  output.line(text);
  output.close();
}

export function paragraphs(texts: readonly string[]): Html {
  return html`${texts.map((text) => html`<p>${text}</p>`)}`;
}

export function notes(texts: readonly string[]): Html {
  return html`${texts.map((text) => html`<p class="note">${text}</p>`)}`;
}

/** Headline figures, by label. */
export function tiles(figures: Readonly<Record<string, string>>): Html {
  // prettier-ignore
  const cells = Object.entries(figures).map(([label, value]) => html`<div><dt>${label}</dt><dd>${value}</dd></div>`);
  return html`<dl class="tiles">${cells}</dl>`;
}

/** The first row is the headings. Columns of numbers go to the right. */
export function table([headings, ...rows]: readonly (readonly string[])[]): Html {
  const kinds = headings.map((_, at) => (at > 0 && rows.every((row) => /^[\d-]/.test(row[at])) ? 'number' : 'text'));
  const head = headings.map((text, at) => html`<th class="${kinds[at]}">${text}</th>`);
  // prettier-ignore
  const body = rows.map((row) => html`<tr>${row.map((text, at) => html`<td class="${kinds[at]}">${text}</td>`)}</tr>`);
  // prettier-ignore
  return html`<div class="scroll" tabindex="0"><table><thead><tr>${head}</tr></thead><tbody>${body}</tbody></table></div>`;
}
