// The household's page. Whatever comes from the gateway is only ever set as text.

import { drawBars, drawCurve } from "./charts.js";

const $ = (id) => document.getElementById(id);
// `choices` are the options of the list of meters: each a meter, and its counter if it has one.
const state = { span: "day", date: "", zone: "UTC", chart: null, meters: [], choices: [] };
// How often the power, the counters, and everything else is fetched again.
const POWER_MS = 2000;
const COUNTERS_MS = 6000;
const REST_MS = 30000;
const FEED_IN = "1-0:2.8.0";
const MEDIA = {
  electricity: "Electricity",
  heat: "Heat",
  cooling: "Cooling",
  gas: "Gas",
  water: "Water",
  hot_water: "Hot water",
  allocator: "Heat cost allocator",
};
// By the API's unit: the unit that is shown, how many of the former it has, and its decimals.
const UNITS = {
  Wh: { name: "kWh", size: 1000, digits: 3 },
  J: { name: "GJ", size: 1e9, digits: 3 },
  m3: { name: "m³", size: 1, digits: 3 },
};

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
// An allocator's count has no unit.
const shownAs = (unit) => UNITS[unit] ?? { name: unit ?? "units", size: 1, digits: 0 };
function amount(value, unit) {
  const { name, size, digits } = shownAs(unit);
  return value === null ? "–" : `${number(value / size, digits)} ${name}`;
}
const watts = (w) => (Math.abs(w) < 1000 ? `${number(w, 0)} W` : `${number(w / 1000, 2)} kW`);
const when = (time, options) =>
  new Date(time).toLocaleString("en-GB", { timeZone: state.zone, ...options });
const CLOCK = { hour: "2-digit", minute: "2-digit" };
const SECONDS = { ...CLOCK, second: "2-digit" };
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

const chosen = () => state.choices[$("meter").selectedIndex] ?? { meter: "" };
const isElectric = ({ counter }) => !counter || counter.medium === "electricity";
// Feed-in is no choice of its own, since the chart of electricity has both directions.
const isFeedIn = ({ obis }) => obis === FEED_IN;

function offerChoices(counters) {
  const before = chosen();
  state.choices = state.meters.flatMap(({ id }) => {
    const own = counters.filter((each) => each.meter === id && each.has_chart && !isFeedIn(each));
    return own.length ? own.map((counter) => ({ meter: id, counter })) : [{ meter: id }];
  });
  const names = state.choices.map(({ meter, counter }) =>
    counter ? `${MEDIA[counter.medium]}, ${meter}` : meter);
  // A list that is made anew closes under the user's finger.
  if (names.join() === [...$("meter").options].map(({ text }) => text).join()) return false;
  $("meter").replaceChildren(...names.map((name, n) => new Option(name, state.choices[n].meter)));
  $("meter").selectedIndex = Math.max(0, state.choices.findIndex(({ meter }) => meter === before.meter));
  $("meters").hidden = names.length < 2;
  return true;
}

async function showCounters() {
  const { counters } = await api("counters");
  // Most meters send a feed-in counter, also where nothing is ever fed in.
  const rows = counters.filter((each) => !isFeedIn(each) || Number(each.value)).map((each) => [
    `${isFeedIn(each) ? "Electricity fed in" : MEDIA[each.medium]}, ${each.meter}`,
    amount(each.value, each.unit),
    moment(each.time),
  ]);
  $("counters").replaceChildren(table(["Meter", "Counter", "Read"], rows, "No meter has sent a counter yet."));
  const isChanged = offerChoices(counters);
  // A meter that has just begun gets its first bar without a long wait.
  const lacksFirstBar = state.span === "day" && !state.date && state.chart?.used === null;
  if (isChanged || lacksFirstBar) await Promise.all([showNow(), showUse()]);
}

function showPower(found) {
  const power = found.power_w === null ? null : Number(found.power_w);
  $("now-title").textContent = "Power now";
  $("power").textContent = power === null ? "–" : watts(Math.abs(power));
  $("power-note").textContent = power === null
    ? "no reading in the last 15 minutes"
    : `${power < 0 ? "fed in" : "drawn"} at ${when(found.time, SECONDS)}`;
  const points = found.curve.map((each) => [Date.parse(each.time), each.power_w / 1000]);
  drawCurve($("curve"), points, "kW", (time) => when(time, SECONDS));
}

// For a meter that sends no power: its counter, and how that has risen in the last quarter-hour.
function showCounter({ medium, value, unit, time, curve }) {
  const { name, size } = shownAs(unit);
  const risen = (each) => Math.max(0, each.value - curve[0].value);
  $("now-title").textContent = `${MEDIA[medium]} now`;
  $("power").textContent = amount(value, unit);
  const rise = curve.length < 2
    ? ""
    : `, and ${amount(risen(curve.at(-1)), unit)} used since ${when(curve[0].time, CLOCK)}`;
  $("power-note").textContent = `on the counter at ${moment(time)}${rise}`;
  const points = curve.map((each) => [Date.parse(each.time), risen(each) / size]);
  drawCurve($("curve"), points, name, (at) => when(at, SECONDS));
}

async function showNow() {
  const { meter } = chosen();
  const [found, household] = await Promise.all([api("power", { meter }), api("household")]);
  const choice = chosen();
  if (choice.meter !== meter) return;
  const hasPower = isElectric(choice) && found.power_w !== null;
  if (choice.counter && !hasPower) showCounter(choice.counter);
  else showPower(found);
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
  day: { title: { dateStyle: "medium" }, tick: CLOCK, ticks: (bars) => (bars > 25 ? 24 : 6) },
  month: { title: { month: "long", year: "numeric" }, tick: { day: "numeric" }, ticks: () => 5 },
  year: { title: { year: "numeric" }, tick: { month: "short" }, ticks: () => 1 },
};

// The share of these gaps' use that falls into a time, had it been even. Null if none falls into it.
function spreadOver({ from, to }, gaps) {
  const [start, end] = [from, to].map(Date.parse);
  const shares = gaps.flatMap((gap) => {
    const [gapStart, gapEnd] = [gap.from, gap.to].map(Date.parse);
    const overlap = Math.min(end, gapEnd) - Math.max(start, gapStart);
    return overlap > 0 ? [(gap.used * overlap) / (gapEnd - gapStart)] : [];
  });
  return shares.length ? shares.reduce((sum, share) => sum + share) : null;
}

// What is measured and what is spread, as one figure that says if it is an estimate.
function usedIn(measured, spread, unit) {
  if (spread === null) return amount(measured, unit);
  return `${spread ? "about " : ""}${amount(Number(measured) + spread, unit)}`;
}

function showBars() {
  const { bars, gaps, span, unit, verb } = state.chart;
  const { name, size } = shownAs(unit);
  const { tick, ticks } = SPANS[span];
  const shapes = bars.map((bar) => {
    const spread = spreadOver(bar, gaps);
    const fed = Number(bar.exported_wh) ? `, ${amount(bar.exported_wh, "Wh")} fed in` : "";
    return {
      drawn: bar.used / size,
      spread: spread / size,
      fed: bar.exported_wh / size,
      isGap: bar.used === null && spread === null && Date.parse(bar.to) < Date.now(),
      label: when(bar.from, tick),
      text: `${moment(bar.from)} to ${moment(bar.to)}: ${usedIn(bar.used, spread, unit)} ${verb}${fed}`,
    };
  });
  drawBars($("bars"), shapes, name, ticks(bars.length), ({ text }) => {
    $("picked").textContent = text;
  });
  return shapes;
}

// Explains only what the chart shows.
function legend(shapes) {
  const notes = [];
  if (shapes.some(({ spread }) => spread > 0)) {
    notes.push("Pale bars spread the use between two distant readings evenly.");
  }
  if (shapes.some(({ isGap }) => isGap)) notes.push("Grey marks a time whose use is unknown.");
  return notes.join(" ");
}

async function showUse() {
  const query = () => {
    const { meter, counter } = chosen();
    return { meter, obis: counter?.obis ?? "", span: state.span, date: state.date, bars: "fitted" };
  };
  const asked = query();
  const chart = await api("consumption", asked);
  if (JSON.stringify(asked) !== JSON.stringify(query())) return;
  const choice = chosen();
  const unit = chart.unit ?? (choice.counter ? choice.counter.unit : "Wh");
  const verb = isElectric(choice) ? "drawn" : "used";
  // One device may send both electricity and gas.
  if (!isElectric(choice)) for (const each of [chart, ...chart.bars]) each.exported_wh = null;
  state.chart = { ...chart, unit, verb };
  for (const button of $("spans").children) button.ariaPressed = button.value === state.span;
  const range = { from: chart.bars[0].from, to: chart.bars.at(-1).to };
  // The total has the gaps that lie within the period, and lacks those across its ends.
  const acrossEnds = chart.gaps.filter((gap) => gap.from < range.from || gap.to > range.to);
  const spread = spreadOver(range, acrossEnds);
  const fed = Number(chart.exported_wh) ? ` and ${amount(chart.exported_wh, "Wh")} fed in` : "";
  const isKnown = chart.used !== null || spread !== null;
  $("use-title").textContent = isElectric(choice) ? "Energy" : MEDIA[choice.counter.medium];
  $("period").textContent = when(range.from, SPANS[state.span].title);
  $("imported").textContent = usedIn(chart.used, spread, unit);
  $("exported").textContent = isKnown ? verb + fed : "It takes two readings to know what was used.";
  $("csv").href = `api/readings.csv?${new URLSearchParams(range)}`;
  $("picked").textContent = legend(showBars());
}

function registerTables(tariff) {
  const names = { 0: "Total", 63: "Not assignable" };
  const period = `${moment(tariff.from)} to ${moment(tariff.to)}${tariff.running ? ", so far" : ""}`;
  return tariff.meters.flatMap(({ meter, counters, late }) =>
    Object.entries(counters).flatMap(([code, punctual]) => {
      const isLate = punctual.registers[0] === null && Boolean(late);
      const { registers, unit, gaps } = isLate ? late.counters[code] : punctual;
      const rows = Object.entries(registers).map(([n, value]) => [
        names[n] ?? `Register ${n}`,
        value === null ? "unknown" : amount(value, unit),
      ]);
      const notes = [period, `${meter}, ${code}`];
      if (gaps.length) notes.push("readings are missing");
      if (isLate) notes.push("from readings that were taken up to 65 s late");
      const title = make("h3", `${tariff.profile} `, make("small", notes.join(" · ")));
      return [title, table(["Register", "Energy"], rows)];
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
  state.meters = household.meters.sort((one, other) => one.revoked - other.revoked);
  $("meter").replaceChildren();
  setLoggedIn(true);
  await Promise.all([showCounters(), showRest()]);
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
$("meter").addEventListener("change", () => attempt(showNow, showUse));
$("spans").addEventListener("click", ({ target }) => {
  state.span = target.value ?? state.span;
  attempt(showUse);
});
$("steps").addEventListener("click", ({ target }) => {
  if (!target.value || !state.chart) return;
  const day = new Date(state.date || state.chart.date);
  const step = Number(target.value);
  if (state.span === "day") day.setUTCDate(day.getUTCDate() + step);
  else day.setUTCMonth(day.getUTCMonth() + step * (state.span === "year" ? 12 : 1), 1);
  state.date = day.toISOString().slice(0, 10);
  attempt(showUse);
});
addEventListener("resize", () => state.chart && showBars());

function refresh(...jobs) {
  const isLoggedIn = !$("logout").hidden;
  if (isLoggedIn && !document.hidden) attempt(...jobs);
}

setInterval(() => refresh(showNow), POWER_MS);
setInterval(() => refresh(showCounters), COUNTERS_MS);
setInterval(() => refresh(showUse, showRest), REST_MS);
attempt(enter);
