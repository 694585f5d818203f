// The household's page. Whatever comes from the gateway is only ever set as text.

const $ = (id) => document.getElementById(id);
const state = { span: "day", date: "", zone: "UTC", chart: null };
// How often the power, and everything else, is fetched again.
const POWER_MS = 2000;
const REST_MS = 30000;

async function api(path, query = {}, body = null) {
  const options = body && {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(body),
  };
  const response = await fetch(`api/${path}?${new URLSearchParams(query)}`, options ?? {});
  const content = await response.json();
  if (!response.ok) throw Object.assign(new Error(content.error), { status: response.status });
  return content;
}

const number = (value, digits) =>
  value.toLocaleString("en-GB", { minimumFractionDigits: digits, maximumFractionDigits: digits });
const kwh = (wh) => (wh === null ? "–" : `${number(wh / 1000, 3)} kWh`);
const watts = (w) => (Math.abs(w) < 1000 ? `${number(w, 0)} W` : `${number(w / 1000, 2)} kW`);
const when = (time, options) =>
  new Date(time).toLocaleString("en-GB", { timeZone: state.zone, ...options });
const CLOCK = { hour: "2-digit", minute: "2-digit" };
const moment = (time) => when(time, { day: "numeric", month: "short", ...CLOCK });

function make(tag, ...children) {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
}

function table(headers, rows, empty) {
  if (!rows.length) return make("p", empty);
  const row = (tag, cells) => make("tr", ...cells.map((cell) => make(tag, String(cell))));
  return make("table", row("th", headers), ...rows.map((cells) => row("td", cells)));
}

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

async function showPower() {
  const [found, household] = await Promise.all([
    api("power", { meter: $("meter").value }),
    api("household"),
  ]);
  const power = found.power_w === null ? null : Number(found.power_w);
  const seconds = { ...CLOCK, second: "2-digit" };
  $("power").textContent = power === null ? "–" : watts(Math.abs(power));
  $("power-note").textContent = power === null
    ? "no power reading in the last 15 minutes"
    : `${power < 0 ? "fed in" : "drawn"} at ${when(found.time, seconds)}`;
  const points = found.curve.map((each) => [Date.parse(each.time), each.power_w / 1000]);
  $("curve").toggleAttribute("hidden", points.length < 2);
  if (points.length > 1) {
    const { x, y, label } = axes($("curve"), points.map(([, kw]) => kw), "kW");
    const [first] = points[0];
    const [last] = points.at(-1);
    const line = points.map(([time, kw]) => `${x((time - first) / (last - first))},${y(kw)}`);
    draw($("curve"), "polyline", { points: line.join(" ") });
    label(0, when(first, seconds), "start");
    label(1, when(last, seconds), "end");
  }
  $("devices").replaceChildren(...household.devices.map(({ id, command }) => {
    if (!command) return make("li", `${id} runs freely.`);
    const what = command.setting === "limit"
      ? `limited to ${watts(command.limit_w)}`
      : `switched ${command.setting}`;
    const verb = command.confirmed ? "is" : "is about to be";
    return make("li", `${id} ${verb} ${what} until ${moment(command.until)}, by ${command.issuer}.`);
  }));
}

const SPANS = {
  day: { title: { dateStyle: "medium" }, tick: CLOCK, every: 24 },
  month: { title: { month: "long", year: "numeric" }, tick: { day: "numeric" }, every: 5 },
  year: { title: { year: "numeric" }, tick: { month: "short" }, every: 1 },
};

function drawBars() {
  const { bars, span } = state.chart;
  const { tick, every } = SPANS[span];
  const svg = $("bars");
  // Feed-in is drawn downwards.
  const heightsKwh = (bar) => [bar.imported_wh / 1000, -bar.exported_wh / 1000];
  const values = bars.flatMap(heightsKwh);
  if (svg.getBoundingClientRect().width < 60) return;
  const { x, y, label } = axes(svg, values, "kWh");
  const step = x(1 / bars.length) - x(0);
  const sparse = span === "year" && step < 30 ? 2 : 1;
  bars.forEach((bar, n) => {
    const left = x(n / bars.length);
    const rectangle = (kind, top, bottom, share = 0.85) => draw(svg, "rect", {
      class: kind, x: left, width: step * share, y: top, height: bottom - top,
    });
    const whole = [22, svg.getBoundingClientRect().height - 20, 1];
    if (bar.imported_wh === null && Date.parse(bar.to) < Date.now()) rectangle("gap", ...whole);
    const [drawnKwh, fedKwh] = heightsKwh(bar);
    rectangle("drawn", y(drawnKwh), y(0));
    rectangle("fed", y(0), y(fedKwh));
    const fed = Number(bar.exported_wh) ? `, ${kwh(bar.exported_wh)} fed in` : "";
    rectangle("target", ...whole).addEventListener("pointerenter", () => {
      $("picked").textContent =
        `${moment(bar.from)} to ${moment(bar.to)}: ${kwh(bar.imported_wh)} drawn${fed}`;
    });
    if (n % (every * sparse) === 0) label((n + 0.4) / bars.length, when(bar.from, tick), "middle");
  });
}

async function showEnergy() {
  const { span, date } = state;
  const chart = await api("consumption", { meter: $("meter").value, span, date });
  if (span !== state.span || date !== state.date) return;
  state.chart = chart;
  for (const button of $("spans").children) button.ariaPressed = button.value === span;
  $("period").textContent = when(chart.bars[0].from, SPANS[span].title);
  $("imported").textContent = kwh(chart.imported_wh);
  $("exported").textContent = Number(chart.exported_wh) ? `and ${kwh(chart.exported_wh)} fed in` : "";
  const range = new URLSearchParams({ from: chart.bars[0].from, to: chart.bars.at(-1).to });
  $("csv").href = `api/readings.csv?${range}`;
  drawBars();
}

function registerTables(tariff) {
  const names = { 0: "Total", 63: "Not assignable" };
  const period = `${moment(tariff.from)} to ${moment(tariff.to)}${tariff.running ? ", so far" : ""}`;
  return tariff.meters.flatMap(({ meter, counters }) =>
    Object.entries(counters).flatMap(([code, { registers, unit, gaps }]) => {
      const rows = Object.entries(registers).map(([n, value]) => [
        names[n] ?? `Register ${n}`,
        value === null ? "unknown" : unit === "varh" ? `${value} varh` : kwh(value),
      ]);
      const note = `${period} · ${meter}, ${code}${gaps.length ? " · readings are missing" : ""}`;
      return [make("h3", `${tariff.profile} `, make("small", note)), table(["Register", "Energy"], rows)];
    }));
}

async function showRest() {
  const [{ tariffs }, { deliveries }, { lines }] = await Promise.all(
    ["tariffs", "recipients", "log"].map((path) => api(path)),
  );
  const tables = tariffs.flatMap(registerTables);
  $("tariffs").replaceChildren(...(tables.length ? tables : [make("p", "No time-of-use tariff is set.")]));
  const sent = deliveries.map((each) => [moment(each.last), each.recipient, `${each.what} (${each.count})`]);
  $("recipients").replaceChildren(table(["Last", "Who", "What, that day"], sent, "Nobody so far."));
  const events = lines.reverse().map((line) => [moment(line.time), `${line.event}: ${line.detail}`]);
  $("log").replaceChildren(table(["When", "What"], events, "Nothing so far."));
}

function showProblem(text) {
  $("problem").hidden = !text;
  $("problem").textContent = text;
}

function setLoggedIn(isLoggedIn) {
  document.querySelector("main").hidden = !isLoggedIn;
  $("logout").hidden = !isLoggedIn;
  $("login").hidden = isLoggedIn;
}

async function attempt(...jobs) {
  try {
    await Promise.all(jobs.map((job) => job()));
    showProblem("");
  } catch (error) {
    if (error.status === 401) setLoggedIn(false);
    else showProblem(error.status ? error.message : "The gateway does not answer. These figures may be old.");
  }
}

async function enter() {
  const household = await api("household");
  Object.assign(state, { zone: household.timezone, span: "day", date: "" });
  $("gateway").textContent = household.gateway;
  const meters = household.meters.sort((one, other) => one.revoked - other.revoked);
  $("meter").replaceChildren(...meters.map(({ id }) => make("option", id)));
  $("meters").hidden = meters.length < 2;
  setLoggedIn(true);
  await Promise.all([showPower(), showEnergy(), showRest()]);
}

$("login").addEventListener("submit", async (event) => {
  event.preventDefault();
  try {
    await api("login", {}, Object.fromEntries(new FormData(event.target)));
    event.target.reset();
    await attempt(enter);
  } catch (error) {
    showProblem(error.status ? error.message : "The gateway does not answer.");
  }
});
$("logout").addEventListener("click", () => api("logout", {}, {}).finally(() => location.reload()));
$("meter").addEventListener("change", () => attempt(showPower, showEnergy));
$("spans").addEventListener("click", ({ target }) => {
  state.span = target.value ?? state.span;
  attempt(showEnergy);
});
$("steps").addEventListener("click", ({ target }) => {
  if (!target.value || !state.chart) return;
  const day = new Date(state.date || state.chart.date);
  const step = Number(target.value);
  if (state.span === "day") day.setUTCDate(day.getUTCDate() + step);
  else day.setUTCMonth(day.getUTCMonth() + step * (state.span === "year" ? 12 : 1), 1);
  state.date = day.toISOString().slice(0, 10);
  attempt(showEnergy);
});
addEventListener("resize", () => state.chart && drawBars());

function refresh(...jobs) {
  const isLoggedIn = !$("logout").hidden;
  if (isLoggedIn && !document.hidden) attempt(...jobs);
}

setInterval(() => refresh(showPower), POWER_MS);
setInterval(() => refresh(showEnergy, showRest), REST_MS);
attempt(enter);
