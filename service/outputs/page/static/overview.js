// All sensors at a glance. They keep their places, so that an operator knows where to look.
import { $, h, show } from "./dom.js";
import { number } from "./format.js";
import { alarmList, asShown, badge, qualityBadge, sensorLink } from "./parts.js";

export function showOverview({ sensors, alarms }, live) {
  const active = alarms.filter((alarm) => alarm.cleared_at === null);
  const shown = sensors.map((sensor) => asShown(sensor, live));
  const counts = ["good", "uncertain", "bad", "waiting", "stopped", "unknown"]
    .map((quality) => [shown.filter((sensor) => sensor.quality === quality).length, quality])
    .filter(([count]) => count);
  show($("#tally"), [...counts.map((count) => count.join(" ")), live && countAlarms(active.length)].filter(Boolean).join(" · "));
  show($("#all-alarms"), alarmList(alarms, sensors[0]?.now, true));
  const sought = $("#filter").value.trim().toLowerCase();
  const cards = shown
    .map((sensor) => card(sensor, active.filter((alarm) => alarm.sensor === sensor.name).length))
    .filter((each) => each.textContent.toLowerCase().includes(sought));
  show($("#sensors"), cards.length ? cards : h("p.quiet", "No sensor matches."));
}

export const countAlarms = (count) => `${count || "no"} active alarm${count === 1 ? "" : "s"}`;

function card({ name, description, shadow_of, quality, reasons, values }, alarms) {
  const rows = values.map(({ name, value, std, unit }) =>
    h("tr", h("th", name), h("td.number.value", number(value, std)), h("td.quiet", std != null && `± ${number(1.96 * std, std)} `, unit)));
  return h(
    `a.card.${alarms ? "bad" : quality}`,
    { href: sensorLink(name), "data-key": name },
    h("div.toolbar", h("h2", name), qualityBadge(quality)),
    h("p.quiet", shadow_of && h("b", `Shadow of ${shadow_of}. `), description),
    h("table", h("tbody", rows)),
    alarms > 0 && badge("alarm", countAlarms(alarms)),
    reasons.length > 0 && h("p.reason", reasons[0]),
  );
}
