// A sensor's charts: which variables, which stretch of time, and when to fetch them again.
import { apiPath, download, get, pagePath } from "./api.js";
import { chosenBatch, leaveBatch, onBatch } from "./batches.js";
import { $, h, onClick, show } from "./dom.js";
import { chartFrame, dateAxis, drawDistribution, drawTrend, legend, onZoom } from "./figures.js";
import { forecasts } from "./forecast.js";
import { iso, offsetAt, when } from "./format.js";

const SPANS = { "10 min": 600, "1 h": 3600, "4 h": 4 * 3600, "24 h": 86400, "7 d": 7 * 86400 };
const PATIENCE_SECONDS = 30, PAUSE_MS = 2000, MOST_PARAMETERS = 4;

// `end` is null while the charts follow the plant's time. `zoomed` says that they show part of a `batch`.
let view, plotly, busy;

export function resetTrends() {
  view = { status: null, span: null, end: null, batch: null, zoomed: false, chosen: new Set(), drawn: "", due: 0 };
  for (const plot of document.querySelectorAll(".js-plotly-plot")) Plotly.purge(plot);
  show($("#charts"));
  show($("#trend-note"));
  show($("#download-note"));
}

export const isTrended = ({ name }) => view.chosen.has(name);

export function followTrends(status) {
  if (!view.status) {
    const parameters = status.variables.filter(({ kind }) => kind === "parameter").slice(0, MOST_PARAMETERS);
    view.chosen = new Set([...status.variables.filter(({ key }) => key), ...parameters].map(({ name }) => name));
    view.span = usualSpan(status);
  }
  view.status = status;
  if (view.batch && !view.zoomed) showBatch();
  view.news = JSON.stringify([status.lab?.map((result) => [result.id, result.status]), status.alarms.map(({ id }) => id)]);
  $("#distribution").hidden = !status.has_distribution;
  refresh();
}

const usualSpan = ({ interval }) => Object.values(SPANS).find((span) => span >= 400 * interval) ?? SPANS["7 d"];

/** Fits the charts to the chosen batch, which may still be growing. With none, they follow the plant again. */
function showBatch() {
  const { status } = view, batch = chosenBatch(status.time);
  const span = batch ? Math.max(batch.length, 10 * status.interval) : usualSpan(status);
  Object.assign(view, { batch, span, end: batch && batch.start + span, zoomed: false });
}

export function handleTrendControls(onChoice) {
  const control = (name, action) => onClick($("#sensor"), name, (value) => {
    action(value);
    changed();
  });
  const endAt = (end) => {
    leaveBatch();
    Object.assign(view, { batch: null, end: end >= latest(view.status) ? null : end });
  };
  onBatch(() => {
    showBatch();
    changed();
  });
  control("span", (span) => {
    view.span = Number(span);
    if (view.batch) endAt(view.end);
  });
  control("move", (direction) => endAt(direction === "0" ? Infinity : (view.end ?? latest(view.status)) + (direction * view.span) / 2));
  control("trend", (name) => {
    if (!view.chosen.delete(name)) view.chosen.add(name);
    onChoice();
  });
  onClick($("#sensor"), "history", downloadHistory);
}

/** Every estimate in the time that the charts show, with no thinning. */
async function downloadHistory(history, button) {
  const { status, span } = view, end = view.end ?? latest(status), note = $("#download-note");
  const query = new URLSearchParams({ view: history, format: "csv", start: iso(end - span), end: iso(end) });
  button.disabled = true;
  show(note);
  try {
    await download(apiPath(status.name, `history?${query}`), `${status.name}-${history}.csv`);
  } catch (error) {
    show(note, h("span.notice.bad", `Not downloaded: ${error.message}`));
  } finally {
    button.disabled = false;
  }
}

export const redrawTrends = () => view.status && changed();

function changed() {
  view.due = 0;
  refresh();
}

function zoom(range) {
  if (range) Object.assign(view, { span: Math.max(range[1] - range[0], 4 * view.status.interval), end: range[1], zoomed: true });
  else if (view.batch) showBatch();
  else view.end = null;
  changed();
}

const latest = ({ now, time }) => Math.max(now ?? time, time);

async function refresh() {
  const asked = view, { status, span, end, batch, chosen, news } = view, { held, tried } = end === null ? forecasts() : {};
  show($("#spans"), Object.entries(SPANS).map(([text, each]) =>
    h("button", { "data-span": each, "aria-pressed": String(each === span) }, text)));
  $('[data-move="0"]').setAttribute("aria-pressed", end === null);
  // Plotly lays a cover over the page during a drag, which a new drawing would spoil.
  if (busy || status.time === null || document.hidden || $(".dragcover") || performance.now() < view.due) return;
  const last = end ?? latest(status);
  // Drawn again once the plant has moved on by a pixel or so, or the past has been revised.
  const state = JSON.stringify([Math.floor((1000 * Math.min(last, latest(status))) / span), last === end && end, span, news, [...chosen], batch, held?.time[0], tried?.variables]);
  if (state === view.drawn && performance.now() < view.due + 15 * PAUSE_MS) return;
  busy = true;
  view.due = performance.now() + PAUSE_MS;
  try {
    const fetched = (start, stop) => {
      const query = new URLSearchParams([["start", iso(start)], ["end", iso(stop)], ...[...chosen].map((name) => ["variable", name])]);
      return get(pagePath(status.name, `trend?${query}`), PATIENCE_SECONDS);
    };
    const behind = async ({ start, end: stop }) => ({ ...(await fetched(start, stop)), shift: batch.start - start });
    const [history, earlier] = await Promise.all([fetched(last - span, last), Promise.all(batch?.earlier.map(behind) ?? []), loadPlotly()]);
    if (asked !== view) return;
    // A history shorter than the span fills the chart.
    const first = end === null ? Math.min(history.revised.time[0] ?? last - span, last - 10 * status.interval) : last - span;
    const ahead = held ? Math.min(status.horizon, span / 2) : 0;
    await draw([...status.variables, ...status.inputs].filter(isTrended), { ...history, earlier, held, tried }, [first, last + ahead]);
    show($("#trend-note"), end !== null && !batch && h("span.notice", `The charts stand still at ${when(end, status.now)}. "Follow" returns to now.`));
    if (status.has_distribution) await showDistribution(status);
    asked.drawn = state;
  } catch (error) {
    if (asked === view) show($("#trend-note"), h("span.notice.uncertain", `The charts are not up to date: ${error.message}`));
  } finally {
    busy = false;
    if (asked === view && asked.due === 0) refresh();
  }
}

async function draw(variables, history, range) {
  const axis = { ...dateAxis(offsetAt(range[1])), local: true }, charts = $("#charts"), drawing = view;
  show($("#legend"), legend(axis, history));
  if (variables.map(({ name }) => name).join() !== [...charts.children].map((each) => each.dataset.variable).join()) {
    for (const plot of charts.querySelectorAll(".plot")) Plotly.purge(plot);
    charts.replaceChildren(...variables.map(chartFrame));
  }
  for (const [i, plot] of charts.querySelectorAll(".plot").entries()) {
    await drawTrend(plot, variables[i], history, axis, range);
    if (drawing === view) onZoom(plot, axis, zoom);
    // Lets a key press or a new value through between two charts.
    await new Promise((resolve) => setTimeout(resolve));
    if (drawing !== view) return;
  }
}

async function showDistribution({ name, now }) {
  const chains = await get(apiPath(name, "distribution")).catch((error) => error);
  const note = $("#distribution p"), plot = $("#distribution .plot");
  if (chains instanceof Error) {
    Plotly.purge(plot);
    return show(note, `Not available: ${chains.message}`);
  }
  const share = chains.mass_share === null ? "" : ` These lengths hold ${Math.round(100 * chains.mass_share)} % of the polymer's mass.`;
  show(note, `Dead chains at ${when(Date.parse(chains.time) / 1000, now)}.${share}`);
  return drawDistribution(plot, chains);
}

/** It is five megabytes, and the overview does without it. */
function loadPlotly() {
  plotly ??= new Promise((resolve, reject) => {
    const script = document.head.appendChild(h("script", { src: "static/plotly.min.js" }));
    script.onload = resolve;
    script.onerror = () => {
      plotly = null;
      reject(new Error("their script could not be loaded."));
    };
  });
  return plotly;
}
