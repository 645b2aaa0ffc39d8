// The choice of a batch to look at, and the earlier ones that are drawn behind it.
import { apiPath, get } from "./api.js";
import { $, h, show } from "./dom.js";
import { seconds, when } from "./format.js";

const MOST_LISTED = 50, MOST_OVERLAID = 3;

const choice = $("#batch");
let known;

export function resetBatches() {
  known = { news: undefined, list: [] };
  show(choice);
}

export async function followBatches({ name, has_batches, batch, between_batches, now }) {
  choice.hidden = !has_batches;
  const own = known, news = `${batch} ${between_batches}`;
  if (!has_batches || own.news === news) return;
  own.news = news;
  const listed = await get(apiPath(name, `batches?limit=${MOST_LISTED}`)).catch(() => (own.news = undefined));
  if (own !== known || !listed) return;
  own.list = listed.map(({ start, end }) => ({ start: seconds(start), end: end && seconds(end) }));
  const options = own.list.map(({ start, end }) => h("option", { "data-key": start, value: start }, `Batch of ${when(start, now)}${end ? "" : ", running"}`));
  show(choice, h("option", { value: "" }, "Choose a batch"), options.reverse());
}

/** The chosen batch and those before it, or null. Its `length` is that of the longest of them at the time `now`. */
export function chosenBatch(now) {
  const at = known.list.findIndex(({ start }) => String(start) === choice.value);
  if (at < 0) return null;
  const batch = known.list[at], earlier = known.list.slice(Math.max(0, at - MOST_OVERLAID), at);
  return { start: batch.start, length: Math.max(...[batch, ...earlier].map(({ start, end }) => (end ?? now) - start)), earlier };
}

export const onBatch = (action) => choice.addEventListener("change", action);
export const leaveBatch = () => (choice.value = "");
