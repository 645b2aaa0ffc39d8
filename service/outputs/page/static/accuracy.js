// How far a sensor can be trusted: its record against the lab, and the noise levels that it has learned.
import { $, h, show, table } from "./dom.js";
import { number, share, signed } from "./format.js";
import { WIDENED, sensorLink } from "./parts.js";

const LEFT_OUT = { suspect: "suspect", withdrawn: "withdrawn", below_limit: "below a detection limit", no_estimate: "with no estimate" };
const HEADINGS = ["", "#Results", "#Bias", "#RMSE", "#In 95 %"];
const NOISE = { drift: "drift", measurement: "reading noise", lab: "lab noise" };

export function showAccuracy(status) {
  $("#score").hidden = !status.assays.length;
  const assays = status.record && Object.entries(status.record.assays);
  show($("#score > div"), assays ? assays.map((each) => assayScore(each, status)) : h("p.quiet", "The store cannot be read."));
  $("#noise").hidden = !status.noise_levels.length;
  show($("#noise > div"), h("ul.levels", status.noise_levels.map(({ kind, subject, factor }) => h(
    "li.comparison",
    h("span.name", h("b", subject), " ", h("span.quiet", NOISE[kind] ?? kind)),
    h("span.number", `× ${factor.toFixed(factor < 10 ? 2 : 0)}`),
  ))));
}

function assayScore([name, ours], { shadow_of, comparisons }) {
  const line = (title, { results, bias, rmse, within_95 }) => h(
    "tr",
    h("td", title),
    [results, signed(bias, rmse / 3), number(rmse, rmse / 3), share(within_95)].map((cell) => h("td.number", cell)),
  );
  const compared = comparisons.filter(({ assays }) => name in assays).map(({ sensor: other, assays: { [name]: scores } }) => {
    const link = h("a", { href: sensorLink(other) }, other), whom = shadow_of ? "the live sensor" : "its shadow";
    const [live, shadow] = shadow_of ? [...scores].reverse() : scores;
    return [
      h("p.against", `Against ${whom} `, link, scores.length ? ", on the same results:" : ": too few results yet."),
      scores.length > 0 && h("div.scroll", table(HEADINGS, [line("Live", live), line("Shadow", shadow)])),
    ];
  });
  const leftOut = Object.entries(LEFT_OUT).filter(([why]) => ours.left_out[why]).map(([why, text]) => `${ours.left_out[why]} ${text}`);
  return h(
    "div.score",
    { "data-key": name },
    h("p.name", h("b", name), " ", h("span.quiet", ours.unit)),
    ours.results > 0
      ? h("div.scroll", table(HEADINGS, [line("Estimate", ours), line("Last result", ours.held)]))
      : h("p.quiet", "No result to compare yet."),
    // The first results have none to hold, and are those that a sensor which has just started misses most.
    ours.ratio !== null && ours.held.results < ours.results &&
      h("p.quiet", `Where there was a result to hold, the estimate's RMSE is ${number(ours.ratio * ours.held.rmse, ours.held.rmse / 3)}.`),
    ours.widened_by > WIDENED && h("p.notice", `The lab has contradicted the interval of ${name}, so it is shown ${ours.widened_by.toFixed(1)} times as wide.`),
    leftOut.length > 0 && h("p.quiet", `Left out: ${leftOut.join(", ")}.`),
    compared,
  );
}
