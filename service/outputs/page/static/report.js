// Draws the charts of report.html from the data in it.
import { $, show } from "./dom.js";
import { chartFrame, dateAxis, drawInnovations, drawTrend, elapsedAxis, legend, onZoom } from "./figures.js";

const report = JSON.parse($("#data").textContent);
const timeAxis = report.elapsed ? elapsedAxis(report.range[1] - report.range[0]) : dateAxis(report.offset, report.zone);
const checked = Object.keys(report.innovations.variables);

async function drawAll(range) {
  range ??= report.range;
  for (const [i, plot] of document.querySelectorAll("#charts .plot").entries()) {
    onZoom(await drawTrend(plot, report.variables[i], report.history, timeAxis, range), timeAxis, drawAll);
  }
  for (const [i, plot] of document.querySelectorAll("#innovations .plot").entries()) {
    onZoom(await drawInnovations(plot, report.innovations, checked[i], timeAxis, range), timeAxis, drawAll);
  }
}

show($("#legend"), legend(timeAxis));
$("#charts").append(...report.variables.map(chartFrame));
$("#innovations")?.append(...checked.map((name) => chartFrame({ name, description: "Innovation, in standard deviations" })));
drawAll();
