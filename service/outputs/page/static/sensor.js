// One sensor as it stands now.
import { $, h, show, table } from "./dom.js";
import { prospects } from "./forecast.js";
import { NOTHING, duration, localMessage, number, percent, signed, when, words } from "./format.js";
import { WIDENED, alarmList, alarmTimes, asShown, badge, diagnosis, qualityBadge, sensorLink } from "./parts.js";
import { isTrended } from "./trends.js";

export function showSensor(status, standing, live) {
  const sensor = asShown(status, live);
  const join = ({ values }) => status.variables.map((v) => ({ ...v, ...values.find(({ name }) => name === v.name) }));
  const variables = join(sensor), lastKnown = join(status);
  const batch = status.batch !== null && `batch of ${when(status.batch, status.now)}`;
  const method = `${status.estimator} on ${status.model} every ${duration(status.interval)}`;
  show($("#sensor h1"), status.name);
  show($("#about"), [status.description, method, batch, status.grade && `grade ${status.grade}`].filter(Boolean).join(" · "));
  show($("#quality"), qualityBadge(sensor.quality));
  const advice = !["waiting", "stopped"].includes(sensor.quality) && h("span.advice", status.advice.join(" "));
  show($("#shadow"), status.shadow_of && h(
    "p.notice",
    "This is a shadow of ", h("a", { href: sensorLink(status.shadow_of) }, status.shadow_of),
    ", on trial. It raises no alarm. Run the plant by that sensor, and enter lab results there.",
  ));
  show($("#reasons"), sensor.reasons.length > 0 && h(`p.notice.${sensor.quality}`, sensor.reasons.join(" "), " ", advice));
  show($("#sensor-alarms"), alarmList(standing, status.now));
  show($("#tiles"), variables.map((variable, i) => (variable.key || prospects(variable.name).length > 0) && tile(variable, lastKnown[i], status)));
  const parameters = variables.filter(({ kind }) => kind === "parameter");
  $("#parameters").hidden = !parameters.length;
  show($("#parameters div"), parameters.map((each) => parameter(each, standing)));
  show($("#values"), allValues(variables));
  show($("#tags"), health(status, live));
  show($("#past-alarms"), pastAlarms(status));
}

const interval = ({ low, high, std }) => (low == null ? NOTHING : `${number(low, std)} to ${number(high, std)}`);

function tile(variable, last, { time, now, widening }) {
  const { name, description, value, std, unit, limits } = variable;
  const beyond = value != null && limits.find(([side, y]) => (side.startsWith("low") ? value < y : value > y));
  const old = value == null && last.value != null;
  return h(
    "div.tile",
    { "data-key": name },
    h("p.name", h("b", name), " ", h("span.quiet", description)),
    h("p", h("span.value", number(value, std)), h("span.unit", unit)),
    h("p.quiet", old ? `Was ${number(last.value, last.std)} at ${when(time, now)}` : `95 %: ${interval(variable)}`),
    value != null && widening[name] > WIDENED && h("p.quiet", `Widened ${widening[name].toFixed(1)} times to fit the lab`),
    beyond && badge("warning", `Beyond the ${beyond[0]}, ${number(beyond[1])}`),
    value != null && prospects(name),
  );
}

/** A bar for the 95 % interval, on a scale that has the nominal value in its middle. */
function parameter(variable, alarms) {
  const { name, description, unit, value, std, low, high, nominal } = variable;
  const reach = Math.max(0.3 * Math.abs(nominal), 1.1 * Math.abs(low - nominal), 1.1 * Math.abs(high - nominal));
  const at = (y) => (50 + (50 * (y - nominal)) / reach).toFixed(1);
  const alarm = alarms.find(({ subject, cleared_at }) => subject === name && cleared_at === null);
  const change = value == null ? "" : nominal ? percent(value, nominal) : signed(value, std);
  return h(
    `div.parameter.${alarm ? "changed" : ""}`,
    { "data-key": name },
    h("p.name", h("b", name), " ", h("span.quiet", description)),
    h("p.number", h("b.value", number(value, std)), ` ${unit}`),
    h(
      "div.gauge",
      { role: "img", "aria-label": `95 %: ${interval(variable)}`, title: `95 %: ${interval(variable)}` },
      value != null && [
        h("i.interval", { style: `left:${at(low)}%;right:${100 - at(high)}%` }),
        h("i.needle", { style: `left:${at(value)}%` }),
      ],
    ),
    h("p.number.quiet", change && `${change} from ${number(nominal)}`),
    alarm && badge("alarm", words(alarm.kind)),
  );
}

function allValues(variables) {
  const rows = variables.map((variable) => {
    const { name, description, value, std, unit } = variable;
    const button = { "data-trend": name, "aria-pressed": String(isTrended(variable)), "aria-label": `Trend ${name}` };
    return h(
      "tr",
      { "data-key": name },
      h("td.name", h("b", name), " ", h("span.quiet", description)),
      h("td.number.value", number(value, std)),
      h("td.quiet", unit),
      h("td.number.quiet", interval(variable)),
      h("td.number", h("button.small", button, "Trend")),
    );
  });
  return table(["Variable", "#Estimate", "Unit", "#95 % interval", ""], rows);
}

function health({ plant, link, tags, at_nominal, now }, live) {
  if (!live) return h("p.quiet", "Unknown while the service does not answer.");
  const rows = tags.map(({ role, name, tag, unit, status }) => {
    // A lab tag has no value until its first result, and nothing is wrong with that.
    const state = status.ok ? "Good" : role === "lab" ? words(status.reason) : badge("warning", words(status.reason));
    return h(
      "tr",
      h("td.name", h("b", name), " ", h("span.quiet", role)),
      h("td.tag", { title: tag }, tag.replace(/^nsu=.*?;(s=)?/, "")),
      h("td.number", status.ok ? `${number(status.value)} ${unit}` : NOTHING),
      h("td.number.quiet", status.time === null ? NOTHING : when(status.time, now)),
      h("td", state),
    );
  });
  return [
    h(
      "p.name",
      link.connected ? badge("normal", `Connected to ${plant}`) : badge("alarm", `No link to ${plant}`),
      h("span.quiet", [link.reason, `Reconnections: ${link.reconnects}`, `Losses of data: ${link.dropped}`].filter(Boolean).join(" · ")),
    ),
    table(["Signal", "Tag", "#Value", "#Time", "State"], rows),
    at_nominal.length > 0 && h("p.quiet", `Not read, and taken as nominal: ${at_nominal.join(", ")}.`),
  ];
}

function pastAlarms({ alarms, now }) {
  const past = alarms.filter((alarm) => alarm.cleared_at !== null).reverse();
  const rows = past.map((alarm) =>
    h("li", { "data-key": alarm.id }, h("p", localMessage(alarm, now)), diagnosis(alarm), h("p.quiet", alarmTimes(alarm, now))));
  return past.length ? h("ul.record.scroll.tall", { tabindex: 0 }, rows) : h("p.quiet", "None.");
}
