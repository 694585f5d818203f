// Draws the page's charts as SVG. It knows nothing of meters.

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
  const x = (share) => 40 + share * (width - 42);
  const y = (value) => 22 + ((high - value / step) / (high - low)) * (height - 42);
  for (let n = low; n <= high; n++) {
    draw(svg, "line", { x1: x(0), x2: x(1), y1: y(n * step), y2: y(n * step) });
    const place = { x: x(0) - 5, y: y(n * step) + 4, "text-anchor": "end" };
    draw(svg, "text", place, Number((n * step).toPrecision(6)));
  }
  draw(svg, "text", { x: x(0) - 5, y: 10, "text-anchor": "end" }, unit);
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

// A bar has `drawn`, with `spread` on top of it, and `fed` downwards. `ticks` is how many bars
// there are from one label to the next.
export function drawBars(svg, bars, unit, ticks, onPick) {
  const { width, height } = svg.getBoundingClientRect();
  if (width < 60) return;
  const { x, y, label } = axes(svg, bars.flatMap((bar) => [bar.drawn + bar.spread, -bar.fed]), unit);
  const step = x(1 / bars.length) - x(0);
  const sparse = ticks * step < 30 ? 2 : 1;
  bars.forEach((bar, n) => {
    const left = x(n / bars.length);
    const rectangle = (kind, top, bottom, share = 0.85) => draw(svg, "rect", {
      class: kind, x: left, width: step * share, y: top, height: bottom - top,
    });
    const whole = [22, height - 20, 1];
    if (bar.isGap) rectangle("gap", ...whole);
    rectangle("drawn", y(bar.drawn), y(0));
    rectangle("spread", y(bar.drawn + bar.spread), y(bar.drawn));
    rectangle("fed", y(0), y(-bar.fed));
    rectangle("target", ...whole).addEventListener("pointerenter", () => onPick(bar));
    if (n % (ticks * sparse) === 0) label((n + 0.4) / bars.length, bar.label, "middle");
  });
}
