// Draws the page's charts as SVG. It knows nothing of meters.

import { axisNumber } from "./modules/format.js";

const TOP = 26;
const BOTTOM = 22;
const LEFT = 44;
const LABEL_WIDTH = 44;

function draw(svg, tag, attributes, text = "") {
  const element = document.createElementNS(svg.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return svg.appendChild(element);
}

// Clears a chart, draws its grid, and returns the scales. x takes a share of the width.
function axes(svg, values, unit) {
  svg.replaceChildren();
  const { width, height } = svg.getBoundingClientRect();
  const least = Math.min(0, ...values);
  const most = Math.max(0.01, ...values);
  // About four grid lines, a round number apart.
  const roughStep = (most - least) / 4;
  const magnitude = 10 ** Math.floor(Math.log10(roughStep));
  const step = [1, 2, 5, 10].find((factor) => factor * magnitude >= roughStep) * magnitude;
  const low = Math.floor(least / step);
  const high = Math.ceil(most / step);
  const x = (share) => LEFT + share * (width - LEFT - 2);
  const y = (value) => TOP + ((high - value / step) / (high - low)) * (height - TOP - BOTTOM);
  for (let n = low; n <= high; n++) {
    draw(svg, "line", { x1: x(0), x2: x(1), y1: y(n * step), y2: y(n * step) });
    const place = { x: x(0) - 6, y: y(n * step) + 4, "text-anchor": "end" };
    draw(svg, "text", place, axisNumber(n * step));
  }
  draw(svg, "text", { x: 0, y: 12 }, unit);
  const label = (share, text, anchor) =>
    draw(svg, "text", { x: x(share), y: height - 4, "text-anchor": anchor }, text);
  return { x, y, label };
}

// `points` are [milliseconds, height]. With fewer than two, the chart is hidden.
export function drawCurve(svg, points, unit, timeLabel) {
  svg.toggleAttribute("hidden", points.length < 2);
  if (points.length < 2) return;
  const { x, y, label } = axes(svg, points.map(([, height]) => height), unit);
  const [first] = points[0];
  const [last] = points.at(-1);
  const line = points.map(([time, height]) => `${x((time - first) / (last - first))},${y(height)}`);
  draw(svg, "polyline", { points: line.join(" ") });
  label(0, timeLabel(first), "start");
  label(1, timeLabel(last), "end");
}

// A bar has `parts`, each with its `kind`, and the values that it reaches `from` and `to`. It may
// have a `label`, and be a gap. `onPick` gets the bar that is pointed at.
export function drawBars(svg, bars, unit, onPick) {
  const { width, height } = svg.getBoundingClientRect();
  if (width <= LEFT) return;
  const ends = bars.flatMap((bar) => bar.parts.map((part) => part.to));
  const { x, y, label } = axes(svg, ends, unit);
  const step = x(1 / bars.length) - x(0);
  const labelled = bars.filter((bar) => bar.label);
  const everyNth = Math.ceil((labelled.length * LABEL_WIDTH) / (width - LEFT));
  bars.forEach((bar, n) => {
    const left = x(n / bars.length);
    const rectangle = (kind, one, other, share) => draw(svg, "rect", {
      class: kind,
      x: left + (step * (1 - share)) / 2,
      width: step * share,
      y: Math.min(one, other),
      height: Math.abs(one - other),
    });
    if (bar.isGap) rectangle("gap", TOP, height - BOTTOM, 1);
    for (const { kind, from, to } of bar.parts) {
      if (from !== to) rectangle(kind, y(from), y(to), 0.8);
    }
    rectangle("target", TOP, height - BOTTOM, 1).addEventListener("pointerenter", () => onPick(bar));
    if (bar.label && labelled.indexOf(bar) % everyNth === 0) {
      label((n + 0.5) / bars.length, bar.label, "middle");
    }
  });
}
