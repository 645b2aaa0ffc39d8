// The charts of both the page and the report. Greys are for what is normal, and colour is for what is not.
import { h } from "./dom.js";
import { iso, localMessage, number, words, zoneName } from "./format.js";

const INK = "#1d232a", MUTED = "#59626d", READING = "#8a939e", BAND = "#dcdfe4", GRID = "#e9ebee";
const ALARM = "#b3261e", WARNING = "#b26a00", TRIED = "#1f5fa8", SPECIFICATION = "#4c8c5a24";
const OPTIONS = { displayModeBar: false, responsive: true, doubleClick: false, showTips: false };

// Plotly reads a subset of HTML in its labels.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const wrapped = (text) => text.match(/.{1,60}(\s|$)|.{1,60}/gs).map(plain).join("<br>");

/** Dates in the one zone `offset`, so that a change to winter time does not fold the chart. */
export function dateAxis(offset, name = zoneName(offset)) {
  return {
    type: "date",
    name,
    place: (time) => iso(time + offset).slice(0, -1),
    time: (place) => Date.parse(`${place.replace(" ", "T")}${place.length < 14 ? "T00:00" : ""}Z`) / 1000 - offset,
  };
}

export function elapsedAxis(span) {
  const [unit, length] = span > 3 * 3600 ? ["h", 3600] : span > 600 ? ["min", 60] : ["s", 1];
  return { type: "linear", name: `${unit} elapsed`, place: (t) => t / length, time: (x) => x * length };
}

export function legend(axis, { held, tried, earlier = [], bands = {} } = {}) {
  const keys = {
    revised: "Estimate", band: "95 % band", published: "As published", reading: "Reading",
    lab: "Lab sample", arrival: "Its arrival", onset: "Alarm onset", doubt: "Quality not good",
    ...(Object.values(bands).flat().length && { specification: "Specification" }),
    ...(held && { forecast: "Forecast" }), ...(tried && { tried: "What-if" }), ...(earlier.length && { earlier: "Earlier batches" }),
  };
  const items = Object.entries(keys).map(([key, text]) => h("li", h(`i.${key}`), text));
  return h("ul.legend", items, h("li.zone", `Time in ${axis.name}`));
}

export function chartFrame({ name, unit, description }) {
  return h(
    "figure",
    { "data-variable": name },
    h("figcaption", h("b", name), " ", h("span.quiet", [description, unit].filter(Boolean).join(", "))),
    h("div.plot", { role: "img", "aria-label": `Trend of ${name}` }),
  );
}

/** Calls `action([start, end])` when a stretch of time is dragged out, and `action(null)` on a double click. */
export function onZoom(plot, axis, action) {
  for (const event of ["plotly_relayout", "plotly_doubleclick"]) plot.removeAllListeners(event);
  plot.on("plotly_doubleclick", () => action(null));
  plot.on("plotly_relayout", (change) => {
    if (Object.keys(change).some((key) => key.startsWith("xaxis.range"))) {
      action(plot.layout.xaxis.range.map(axis.time));
    }
  });
}

/** `history` is as charts.py gives it, and `range` is the first and last time to show. */
export function drawTrend(plot, variable, history, axis, range) {
  const { name, kind, nominal, limits } = variable;
  if (kind === "input") {
    const traces = [history, ...history.earlier].map(({ inputs, shift = 0 }, i) => line(
      i ? "Earlier" : "Input", inputs.time.map((time) => axis.place(time + shift)), inputs.variables[name].value,
      i ? { color: READING, width: 1 } : { color: INK, width: 1.25 },
    ));
    return Plotly.react(plot, traces, layout(axis, range), OPTIONS);
  }
  const revised = history.revised.variables[name] ?? {}, published = history.published.variables[name] ?? {};
  const x = history.revised.time.map(axis.place);
  const lab = history.lab.filter((result) => name in result.values && result.status !== "withdrawn");
  const scale = valueRange(variable, history, lab, range);
  const traces = [
    band(x, revised.low, revised.high),
    ...doubts(history.revised, axis),
    ...(history.earlier ?? []).map(({ revised: past, shift }) =>
      line("Earlier", past.time.map((time) => axis.place(time + shift)), past.variables[name].value, { color: READING, width: 1 })),
    ...fan("Forecast", history.held, name, axis, MUTED),
    ...fan("What-if", history.tried, name, axis, TRIED),
    points("Reading", x, revised.reading),
    line("Published", history.published.time.map(axis.place), published.value, { color: MUTED, width: 1.25, dash: "3px,3px" }),
    line("Revised", x, revised.value, { color: INK, width: 1.75 }),
    ...labMarks(lab, name, axis, scale),
    ...onsets(history.alarms, name, axis, range),
  ];
  const bands = history.bands?.[name], levels = [...(nominal == null ? [] : [["nominal", nominal]]), ...(bands ? [] : limits)];
  const frame = withLevels(layout(axis, range, scale), levels);
  frame.shapes.push(...(scale && bands ? bands : []).map(([from, until, low, high]) => ({
    type: "rect", layer: "between", line: { width: 0 }, fillcolor: SPECIFICATION,
    x0: axis.place(from), x1: axis.place(until ?? range[1]), y0: low ?? scale[0], y1: high ?? scale[1],
  })));
  if (history.held) {
    const now = axis.place(history.held.time[0]);
    frame.shapes.push({ type: "line", x0: now, x1: now, yref: "paper", y0: 0, y1: 1, line: { color: READING, width: 1 } });
  }
  return Plotly.react(plot, traces, frame, OPTIONS);
}

function fan(title, forecast, name, axis, color) {
  if (!forecast) return [];
  const x = forecast.time.map(axis.place), { value, low, high } = forecast.variables[name];
  return [{ ...band(x, low, high), fillcolor: `${color}26` }, line(title, x, value, { color, width: 1.75, dash: "6px,3px" })];
}

export function drawInnovations(plot, series, name, axis, range) {
  const values = series.variables[name].value ?? [];
  const reach = Math.min(20, 1.1 * values.reduce((most, z) => Math.max(most, Math.abs(z)), 3));
  const traces = [line("Innovation", series.time.map(axis.place), values, { color: MUTED, width: 1 })];
  const levels = [["", 1.96], ["", -1.96]];
  return Plotly.react(plot, traces, withLevels(layout(axis, range, [-reach, reach]), levels), OPTIONS);
}

export function drawDistribution(plot, { lengths, amounts, unit }) {
  const trace = { ...line("Amount", lengths, amounts, { color: INK, width: 1.75 }), fill: "tozeroy", fillcolor: BAND };
  const frame = layout({ type: "linear", place: (n) => n }, [0, lengths.at(-1)]);
  Object.assign(frame.xaxis, { title: { text: "Chain length" }, fixedrange: true });
  frame.yaxis.title = { text: plain(unit) };
  return Plotly.react(plot, [trace], frame, OPTIONS);
}

function layout(axis, range, scale) {
  const common = { gridcolor: GRID, zeroline: false, automargin: true };
  return {
    margin: { l: 56, r: 10, t: 6, b: 24 },
    font: { family: getComputedStyle(document.body).fontFamily, size: 11, color: MUTED },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    separators: ".\u202f",
    showlegend: false,
    hovermode: "x unified",
    hoverlabel: { bgcolor: "#fff", bordercolor: READING, font: { color: INK } },
    // A finger that crosses a chart should scroll the page.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    xaxis: {
      ...common, type: axis.type, range: range.map(axis.place), showline: true, linecolor: READING, spikethickness: 1,
      ...(axis.type === "date" && { tickformatstops: TICKS, hoverformat: "%Y-%m-%d %H:%M:%S" }),
    },
    yaxis: { ...common, range: scale, fixedrange: true, nticks: 6, ticklabelstandoff: 4, exponentformat: "e", minexponent: 6, separatethousands: true },
    yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true },
  };
}

const TICKS = [
  { dtickrange: [null, 999], value: "%M:%S.%L" },
  { dtickrange: [1000, 59e3], value: "%H:%M:%S" },
  { dtickrange: [60e3, 2 * 3600e3], value: "%H:%M" },
  { dtickrange: [2 * 3600e3, 86399e3], value: "%H:%M\n%e %b" },
  { dtickrange: [86400e3, "M1"], value: "%e %b" },
  { dtickrange: ["M1", null], value: "%b %Y" },
];

function withLevels(frame, levels) {
  const [least, most] = frame.yaxis.range ?? [];
  const shown = levels.filter(([, y]) => least <= y && y <= most);
  const style = { color: MUTED, width: 1, dash: "9px,3px,2px,3px" };
  frame.shapes = shown.map(([, y]) => ({ type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: style }));
  frame.annotations = shown.map(([text, y]) => (
    { text, y, xref: "paper", x: 1, xanchor: "right", yanchor: "bottom", showarrow: false }
  ));
  return frame;
}

/** Holds every value in view. The first wide band, a far limit or a mistyped result may run off the chart. */
function valueRange({ name, nominal, limits }, history, lab, [start, end]) {
  const inView = (view, part) => (history[view]?.variables[name]?.[part] ?? [])
    .filter((y, i) => y !== null && start <= history[view].time[i] && history[view].time[i] <= end);
  const quantile = (ys, share) => ys.sort((a, b) => a - b)[Math.round(share * (ys.length - 1))];
  const ys = [
    ...inView("revised", "value"), ...inView("revised", "reading"), ...inView("published", "value"),
    quantile(inView("revised", "low"), 0.1), quantile(inView("revised", "high"), 0.9), nominal,
    ...["held", "tried"].flatMap((view) => [...inView(view, "value"), quantile(inView(view, "low"), 0.5), quantile(inView(view, "high"), 0.5)]),
    ...(history.earlier ?? []).flatMap(({ revised }) => revised.variables[name].value ?? []),
  ].filter(Number.isFinite);
  if (!ys.length) return undefined;
  const [least, most] = [Math.min(...ys), Math.max(...ys)];
  const near = (y) => least - (most - least) <= y && y <= most + (most - least);
  ys.push(...limits.map(([, y]) => y).filter(near));
  for (const { sampled_at, values, status } of lab) {
    if (start <= sampled_at && sampled_at <= end && (status === "applied" || near(values[name]))) ys.push(values[name]);
  }
  const [low, high] = [Math.min(...ys), Math.max(...ys)];
  const margin = 0.12 * (high - low || Math.abs(high) || 1);
  return [low - margin, high + margin];
}

const line = (name, x, y = [], style) => ({ name, x, y, mode: "lines", line: style, hovertemplate: "%{y:,.6~g}" });

function points(name, x, y = []) {
  // Thousands of markers are slow to draw, and as a hairline dense readings look much the same.
  const dense = y.filter(Number.isFinite).length > 0.9 * y.length && y.length > 600;
  const hairline = line(name, x, y, { color: READING, width: 0.6 });
  return dense ? hairline : { ...hairline, mode: "markers", marker: { color: READING, size: 3.5 } };
}

/** The first and last index of each run of items that pass the test. */
function runs(items, test) {
  const found = [];
  items.forEach((item, i) => {
    if (!test(item)) return;
    if (found.at(-1)?.[1] === i - 1) found.at(-1)[1] = i;
    else found.push([i, i]);
  });
  return found;
}

const area = (x, y, style) => ({ x, y, mode: "none", fill: "toself", hoverinfo: "skip", ...style });

function band(x, low = [], high = []) {
  const outline = (there, back) => runs(low, Number.isFinite)
    .flatMap(([i, j]) => [...there.slice(i, j + 1), ...back.slice(i, j + 1).reverse(), null]);
  return area(outline(x, x), outline(high, low), { fillcolor: BAND });
}

function doubts({ time, quality }, axis) {
  return [[1, WARNING, "/"], [2, ALARM, "x"]].map(([rank, fgcolor, shape]) => {
    const spans = runs(quality, (each) => each === rank).map(([i, j]) => [time[i], time[j + 1] ?? time[j]].map(axis.place));
    const fillpattern = { shape, fgcolor, bgcolor: "rgba(0,0,0,0)", size: 6, solidity: 0.35 };
    const [x, y] = [spans.flatMap(([a, b]) => [a, a, b, b, null]), spans.flatMap(() => [0, 0.07, 0.07, 0, null])];
    return area(x, y, { yaxis: "y2", fillpattern });
  });
}

function labMarks(results, name, axis, [least, most] = [-Infinity, Infinity]) {
  const y = results.map(({ values }) => Math.min(most, Math.max(least, values[name])));
  const unused = (result) => !["applied", "pending"].includes(result.status);
  const label = ({ id, values, below, status }) =>
    wrapped(`${below.includes(name) ? "below " : ""}${number(values[name])}, ${status.replace("_", " ")} (${id})`);
  const delays = {
    x: results.flatMap((result) => [axis.place(result.sampled_at), axis.place(result.reported_at), null]),
    y: y.flatMap((each) => [each, each, null]),
    mode: "lines+markers",
    line: { color: READING, width: 1 },
    marker: { size: results.flatMap(() => [0, 6, 0]), color: "#fff", opacity: 1, line: { color: MUTED, width: 1.25 } },
    hoverinfo: "skip",
  };
  const samples = {
    name: "Lab",
    x: results.map((result) => axis.place(result.sampled_at)),
    y,
    text: results.map(label),
    mode: "markers",
    cliponaxis: false,
    hovertemplate: "%{text}",
    marker: {
      size: results.length > 100 ? 6 : 10,
      symbol: results.map((result) => (unused(result) ? "x" : result.below.includes(name) ? "triangle-down" : "diamond")),
      color: results.map((result) => (unused(result) ? WARNING : INK)),
      line: { color: "#fff", width: 1 },
    },
  };
  return results.length > 100 ? [samples] : [delays, samples];
}

/** Every alarm gets a mark. One on this variable also gets a line and its name. */
function onsets(alarms, name, axis, [start, end]) {
  const own = alarms.filter((alarm) => alarm.subject === name);
  const lines = {
    x: own.flatMap(({ onset }) => [axis.place(onset), axis.place(onset), null]),
    y: own.flatMap(() => [0, 0.93, null]),
    yaxis: "y2", mode: "lines", line: { color: ALARM, width: 1 }, hoverinfo: "skip",
  };
  const marks = {
    name: "Alarm",
    x: alarms.map(({ onset }) => axis.place(onset)),
    y: alarms.map(() => 0.93),
    text: alarms.map((alarm) => (alarm === own.at(-1) ? words(alarm.kind) : "")),
    hovertext: alarms.map((alarm) => wrapped((axis.local ? localMessage(alarm) : alarm.message) || alarm.kind)),
    textposition: alarms.map(({ onset }) => (onset > (start + end) / 2 ? "middle left" : "middle right")),
    yaxis: "y2", mode: "markers+text", textfont: { color: ALARM },
    marker: { symbol: "triangle-up", size: 10, color: ALARM }, hovertemplate: "%{hovertext}",
  };
  return [lines, marks];
}
