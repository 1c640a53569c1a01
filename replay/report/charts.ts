/** The few kinds of plot that reports are made of. Each gives a drawing for a panel. */
import * as Plot from '@observablehq/plot';
import { CHARACTER_PIXELS, FONT_PIXELS, type Drawing, type Series } from './figure.js';

const HEIGHT = 205;
/** Kept free below a level for its label, as a share of the axis above it. */
const LABEL_ROOM = 0.2;
const BAR_ROW_PIXELS = 36;
/** Keeps text readable over lines. */
const HALO = { fill: 'var(--ink)', stroke: 'var(--page)', strokeWidth: 4 };

export interface Axis {
  readonly label?: string;
  /** For a mark's own value. */
  readonly format: (value: number) => string;
  /** For round values; `format` by default. */
  readonly tick?: (value: number) => string;
  readonly log?: 2 | 10;
  /** From zero by default, on an axis that is not logarithmic. */
  readonly domain?: readonly [number, number];
  readonly zero?: boolean;
}

export interface Point<X> {
  readonly series: string;
  readonly x: X;
  readonly y: number;
  /** Shown with its value. */
  readonly detail?: string;
  /** A line joins only the points of one stretch. */
  readonly stretch?: string;
}

const shortNumber = new Intl.NumberFormat('en-US', { notation: 'compact', maximumSignificantDigits: 4 });

/** 12K, 3.5M. */
export function compact(value: number): string {
  return shortNumber.format(value);
}

/** A value for each series at each category: lines, or labelled bars if there is only one category. */
export function byCategory(
  points: readonly Point<string>[],
  series: readonly Series[],
  { label: xLabel, categories }: { label: string; categories: readonly string[] },
  y: Axis,
): Drawing {
  if (categories.length === 1) {
    const colourOf = (name: string): string => series.find((one) => one.name === name)?.colour ?? 'currentColor';
    return bars(
      points.map((point) => ({ label: point.series, parts: [{ value: point.y, colour: colourOf(point.series) }] })),
      y.format,
    );
  }
  return (width) => {
    const frame = valueAxis(
      points.map((point) => point.y),
      y,
    );
    return {
      width,
      ...frame,
      ...categoryAxis(categories, xLabel, width - frame.marginLeft),
      marks: [
        ...frame.marks,
        ...seriesMarks(
          points,
          series,
          (point) => `${point.x}: ${y.format(point.y)}`,
          Math.min(5, width / categories.length / 4 / series.length),
        ),
      ],
    };
  };
}

/** Columns, with the series stacked. */
export function columns(
  points: readonly Point<string>[],
  series: readonly Series[],
  xLabel: string,
  y: Axis,
  labelled?: (point: Point<string>) => string,
): Drawing {
  const categories = [...new Set(points.map((point) => point.x))];
  const totals = categories.map((x) => points.reduce((sum, point) => sum + (point.x === x ? point.y : 0), 0));
  return (width) => {
    const frame = valueAxis(totals, y);
    const axis = categoryAxis(categories, xLabel, width - frame.marginLeft);
    const title = (point: Point<string>): string => `${point.series}, ${point.x}: ${y.format(point.y)}`;
    const inset = Math.max(0, ((width - frame.marginLeft) / categories.length - 64) / 2);
    return {
      width,
      ...frame,
      ...axis,
      marginTop: labelled ? 20 : frame.marginTop,
      x: { ...axis.x, type: 'band', padding: 0.14 },
      color: { type: 'categorical', domain: series.map((one) => one.name), range: series.map((one) => one.colour) },
      marks: [
        ...frame.marks,
        Plot.barY(points, { x: 'x', y: 'y', fill: 'series', title, insetLeft: inset, insetRight: inset }),
        labelled && Plot.text(points, { x: 'x', y: 'y', text: labelled, dy: -8, fill: 'var(--ink)', fontSize: 10.5 }),
      ],
    };
  };
}

export interface Bar {
  readonly label: string;
  readonly parts: readonly { readonly value: number; readonly colour: string }[];
}

/** Bars from the left, each under its label and with its total at its end. */
export function bars(list: readonly Bar[], format: (value: number) => string): Drawing {
  const totals = list.map((bar) => bar.parts.reduce((sum, part) => sum + part.value, 0));
  const pieces = list.flatMap((bar, row) => bar.parts.map((part) => ({ ...part, row, label: bar.label })));
  const rows = list.map((_, row) => row);
  return (width) => ({
    width,
    height: list.length * BAR_ROW_PIXELS + 4,
    marginTop: 2,
    marginBottom: 2,
    marginLeft: 1,
    marginRight: Math.max(...totals.map((total) => format(total).length)) * CHARACTER_PIXELS + 12,
    x: { axis: null, domain: [0, Math.max(...totals) || 1] },
    y: { axis: null, type: 'band', domain: rows, padding: 0 },
    color: { type: 'identity' },
    marks: [
      Plot.barX(pieces, {
        x: 'value',
        y: 'row',
        fill: 'colour',
        insetTop: 17,
        insetBottom: 5,
        title: (piece: (typeof pieces)[number]) => `${piece.label}: ${format(piece.value)}`,
      }),
      Plot.text(rows, {
        x: 0,
        y: rows,
        text: list.map((bar) => clipped(bar.label, width)),
        textAnchor: 'start',
        dy: -9,
      }),
      Plot.text(rows, {
        x: totals,
        y: rows,
        text: totals.map(format),
        textAnchor: 'start',
        dx: 6,
        dy: 6,
        fill: 'var(--ink)',
      }),
    ],
  });
}

/** A labelled rule across a plot, such as a target. */
export interface Level {
  readonly y: number;
  readonly label: string;
}

/** Lines over a numeric axis. `extra` marks go on top, and `levels` stay in view. */
export function curves(
  points: readonly Point<number>[],
  series: readonly Series[],
  x: Axis,
  y: Axis,
  { extra = [], levels = [], height = HEIGHT }: { extra?: Plot.Markish[]; levels?: Level[]; height?: number } = {},
): Drawing {
  const values = [...points, ...levels].map((one) => one.y);
  const top = values.reduce((a, b) => Math.max(a, b), 0);
  const below = (at: number): number =>
    y.log ? at / (top / at) ** LABEL_ROOM : Math.max(0, at - (top - at) * LABEL_ROOM);
  return (width) => {
    const frame = valueAxis([...values, ...levels.map((level) => below(level.y))], y);
    const xs = scaleOf(
      points.map((point) => point.x),
      x,
      width < 350 ? 4 : 5,
    );
    const describe = (point: Point<number>): string => `${x.format(point.x)}: ${y.format(point.y)}`;
    return {
      width,
      ...frame,
      height,
      marginBottom: 38,
      marginRight: 22,
      x: { ...xs, label: x.label, labelAnchor: 'center', labelArrow: 'none', labelOffset: 34, tickSize: 4 },
      marks: [...frame.marks, ...seriesMarks(points, series, describe), ...levels.flatMap(levelMarks), ...extra],
    };
  };
}

/** Singles out a point. The legend names it, since a label would hide its neighbours. */
export function ring(x: number, y: number): Plot.Markish {
  return Plot.dot([0], { x: [x], y: [y], r: 8, stroke: 'var(--ink)', strokeWidth: 2, ariaLabel: ['chosen'] });
}

function levelMarks({ y, label }: Level): Plot.Markish[] {
  return [
    Plot.ruleY([y], { stroke: 'var(--ink)', strokeDasharray: '3 3' }),
    Plot.text([label], { y, frameAnchor: 'right', textAnchor: 'end', dy: 9, ...HALO }),
  ];
}

function seriesMarks<X>(
  points: readonly Point<X>[],
  series: readonly Series[],
  describe: (point: Point<X>) => string,
  dodgePixels = 0,
): Plot.Markish[] {
  // The first series is drawn last, on top.
  return series.toReversed().flatMap(({ name, colour, dash, symbol }, fromLast) => {
    // Set a little apart, series with equal values do not hide each other.
    const place = { x: 'x', y: 'y', dx: ((series.length - 1) / 2 - fromLast) * dodgePixels };
    const own = points.filter((point) => point.series === name);
    const title = (point: Point<X>): string => [name, point.detail, describe(point)].filter(Boolean).join(', ');
    // A line without symbols still gets unseen marks to point at, but only so many.
    const stride = symbol ? 1 : Math.ceil(own.length / 24);
    const marked = own.filter((_, index) => index % stride === 0);
    const fillOpacity = symbol || own.length === 1 ? 1 : 0;
    return [
      dash !== undefined &&
        Plot.line(own, {
          ...place,
          z: (point: Point<X>) => point.stretch ?? '',
          stroke: colour,
          strokeWidth: 1.8,
          strokeDasharray: dash,
        }),
      Plot.dot(marked, { ...place, fill: colour, fillOpacity, symbol: symbol ?? 'circle', r: 3.6, title }),
    ].filter((mark) => mark !== false);
  });
}

function clipped(text: string, widthPixels: number): string {
  const room = Math.floor(widthPixels / (CHARACTER_PIXELS - 1));
  return text.length <= room ? text : `${text.slice(0, room - 1)}…`;
}

interface Frame extends Plot.PlotOptions {
  readonly marginLeft: number;
  readonly marks: Plot.Markish[];
}

function valueAxis(values: readonly number[], axis: Axis): Frame {
  const y = scaleOf(values, axis, 4);
  const widest = Math.max(...y.ticks.map((tick) => y.tickFormat(tick).length));
  return {
    marginTop: 12,
    marginRight: 8,
    marginLeft: widest * CHARACTER_PIXELS + 10,
    y: { ...y, label: null, tickSize: 0, tickPadding: 6 },
    marks: [
      Plot.gridY(y.ticks, { stroke: 'var(--line)', strokeOpacity: 1 }),
      Plot.ruleY([y.domain[0]], { stroke: 'currentColor' }),
    ],
  };
}

/** Labels that would collide are slanted if they are names, and thinned out if there are still too many. */
function categoryAxis(categories: readonly string[], label: string, widthPixels: number): Plot.PlotOptions {
  const labelPixels = Math.max(...categories.map((category) => category.length)) * CHARACTER_PIXELS;
  const stepPixels = widthPixels / categories.length;
  const slanted = labelPixels + 4 > stepPixels && categories.some((category) => category.includes('+'));
  const stride = Math.ceil((slanted ? FONT_PIXELS + 3 : labelPixels + 4) / stepPixels);
  const marginBottom = slanted ? 32 + labelPixels * 0.75 : 38;
  return {
    height: HEIGHT - 38 + marginBottom,
    marginBottom,
    x: {
      type: 'point',
      padding: 0.4,
      domain: categories,
      ticks: categories.filter((_, index) => index % stride === 0),
      tickRotate: slanted ? -45 : 0,
      tickSize: 4,
      label,
      labelOffset: marginBottom - 4,
    },
  };
}

/** Round ends and about `count` round ticks. They are chosen here so that the margin can fit their labels. */
function scaleOf(
  values: readonly number[],
  axis: Axis,
  count: number,
): { type: 'log' | 'linear'; base?: number; domain: number[]; ticks: number[]; tickFormat: (value: number) => string } {
  const tickFormat = axis.tick ?? axis.format;
  const least =
    axis.domain?.[0] ?? values.reduce((a, b) => Math.min(a, b), axis.log || axis.zero === false ? Infinity : 0);
  const most = axis.domain?.[1] ?? values.reduce((a, b) => Math.max(a, b), least);
  const steps = (from: number, to: number, stride: number): number[] =>
    Array.from({ length: Math.floor((to - from) / stride) + 1 }, (_, index) => from + index * stride);
  if (axis.log) {
    const base = axis.log;
    const log = base === 2 ? Math.log2 : Math.log10;
    const from = Math.floor(log(least));
    const to = Math.max(from + 1, Math.ceil(log(most)));
    // Ends at 1, 2 or 5 times a power of ten waste less room than whole decades.
    const rounds = steps(from, to, 1).flatMap((power) =>
      (base === 2 ? [1] : [1, 2, 5]).map((digit) => digit * base ** power),
    );
    const low = rounds.findLast((round) => round <= least) ?? rounds[0];
    const high = rounds.find((round) => round >= most && round > low) ?? most;
    const within = (round: number): boolean => round >= low && round <= high;
    const powers = steps(from, to, 1)
      .map((power) => base ** power)
      .filter(within);
    const ticks =
      powers.length < 2
        ? rounds.filter(within)
        : powers.filter((_, at) => at % Math.ceil((powers.length - 1) / count) === 0);
    return { type: 'log', base, domain: [low, high], ticks, tickFormat };
  }
  const rough = (most - least || Math.abs(most) || 1) / count;
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * ([1, 2, 2.5, 5].find((factor) => factor * unit >= rough * 0.85) ?? 10);
  const from = Math.floor(least / step + 1e-9);
  const to = Math.max(from + 1, Math.ceil(most / step - 1e-9));
  const ticks = steps(from, to, 1).map((index) => Number((index * step).toPrecision(12)));
  if (axis.domain)
    return {
      type: 'linear',
      domain: [least, most],
      ticks: ticks.filter((tick) => tick >= least && tick <= most),
      tickFormat,
    };
  return { type: 'linear', domain: [ticks[0], ticks[ticks.length - 1]], ticks, tickFormat };
}
