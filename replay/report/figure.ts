/** A figure: a caption, a legend and one or more panels, each drawn by Observable Plot. */
import * as Plot from '@observablehq/plot';
import { parseHTML } from 'linkedom';
import { html, Html, type Content } from './html.js';

export const FONT_PIXELS = 12;
/** A generous width of one character, for making room for labels. */
export const CHARACTER_PIXELS = 7.7;

const SYMBOLS = {
  circle: 'M-4,0a4,4 0 1,0 8,0a4,4 0 1,0-8,0',
  square: 'M-3.5,-3.5h7v7h-7z',
  triangle: 'M0,-5L4.5,3H-4.5z',
  diamond: 'M0,-5.5L3.5,0L0,5.5L-3.5,0z',
  cross: 'M-4.5,-1.5h3v-3h3v3h3v3h-3v3h-3v-3h-3z',
} as const;
const DASHES = ['none', '6 3', '2 3', '9 3 2 3'];
const COLOURS = 8;

/** Series differ in dash and symbol as well as colour, for grey print and for colour-blind readers. */
export interface Series {
  readonly name: string;
  readonly colour: string;
  /** Without one, no line joins the points. */
  readonly dash?: string;
  readonly symbol?: keyof typeof SYMBOLS;
}

export function styleSeries(names: readonly string[]): Series[] {
  const symbols = Object.keys(SYMBOLS) as (keyof typeof SYMBOLS)[];
  return names.map((name, index) => ({
    name,
    colour: `var(--series-${index % COLOURS})`,
    dash: DASHES[index % DASHES.length],
    symbol: symbols[index % symbols.length],
  }));
}

/** For up to six series that have an order, such as sizes. */
export function styleSteps(names: readonly string[]): Series[] {
  const step = (index: number): number => (names.length === 1 ? 3 : Math.round((index * 5) / (names.length - 1)));
  return names.map((name, index) => ({
    name,
    colour: `var(--step-${step(index)})`,
    dash: DASHES[index % DASHES.length],
  }));
}

/** Gives a plot for a width, or a sentence that says why there is none. */
export type Drawing = ((width: number) => Plot.PlotOptions) | string;

export interface Figure {
  readonly title: string;
  /** What the axes are, and which way is better. */
  readonly caption: string;
  /** Such as `figure 6` of the paper, or `modelled`. */
  readonly tags?: readonly string[];
  readonly legend?: Content;
  readonly panels: readonly { readonly title?: string; readonly drawing: Drawing }[];
}

/** Figures of one panel stand two abreast; the others take a row each. */
export function figures(list: readonly Figure[]): Html {
  return html`<div class="figures">${list.map(renderFigure)}</div>`;
}

export function legend(series: readonly Series[], mark: 'line' | 'box' | 'ring' = 'line'): Html {
  // prettier-ignore
  const swatch = ({ colour, dash, symbol }: Series): Html =>
    mark === 'box'
      ? html`<svg width="12" height="12" aria-hidden="true"><rect width="12" height="12" rx="2" fill="${colour}"/></svg>`
      : mark === 'ring'
      ? html`<svg width="28" height="12" aria-hidden="true"><circle cx="14" cy="6" r="5" fill="none" stroke="${colour}" stroke-width="2"/></svg>`
      : html`<svg width="28" height="12" viewBox="-14 -6 28 12" aria-hidden="true">${[
          dash && html`<path d="M-14,0H14" stroke="${colour}" stroke-width="2" stroke-dasharray="${dash}"/>`,
          symbol && html`<path d="${SYMBOLS[symbol]}" fill="${colour}"/>`,
        ]}</svg>`;
  return html`${series.map((one) => html`<span>${swatch(one)}${one.name}</span>`)}`;
}

function renderFigure({ title, caption, tags = [], legend, panels }: Figure): Html {
  const count = panels.length;
  const layout = count === 1 ? 'single' : count === 3 || count > 4 ? 'thirds' : 'halves';
  const drawn = panels.map((panel) => {
    const body =
      typeof panel.drawing === 'string'
        ? html`<div class="empty">${panel.drawing}</div>`
        : draw(panel.drawing(layout === 'thirds' ? 300 : 410), [title, panel.title].filter(Boolean).join(': '));
    return html`<div class="panel">${panel.title !== undefined && html`<p>${panel.title}</p>`}${body}</div>`;
  });
  const shown = panels.some((panel) => typeof panel.drawing !== 'string');
  // prettier-ignore
  return html`<figure class="${count > 1 ? 'wide' : 'half'}"><figcaption><b>${title}${tags.map((tag) => html` <small>${tag}</small>`)}</b>
<span>${caption}</span><div class="legend">${shown && legend}</div></figcaption><div class="panels ${layout}">${drawn}</div></figure>\n`;
}

function draw(options: Plot.PlotOptions, label: string): Html {
  const { document } = parseHTML('<!doctype html><html><body></body></html>');
  const svg = Plot.plot({ document, figure: false, className: 'plot', ...options });
  // The page's own style sheet sizes the plot, and holds for all of them.
  svg.querySelector('style')?.remove();
  svg.setAttribute('font-size', String(FONT_PIXELS));
  svg.setAttribute('role', 'img');
  // Added here, since the serializer leaves ampersands in attributes as they are.
  return new Html(svg.outerHTML.replace('<svg', () => html`<svg aria-label="${label}"`.markup));
}
