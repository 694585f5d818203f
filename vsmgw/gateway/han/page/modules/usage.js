// The chart of what one meter used in a day, a month or a year.

import { drawBars } from "../charts.js";
import { api } from "./api.js";
import { isZero, share, sum } from "./decimal.js";
import { $, fill, legendItems, table } from "./dom.js";
import { downloadTable, rawDataLink } from "./download.js";
import { amount, DAY, hedged, hedgedText, height, hourLabel, localDay, MONTH, timeRange, unitName, when } from "./format.js";
import { firstDay, home, lastDay } from "./home.js";
import { t } from "./language.js";

const SPANS = {
  day: {
    title: { weekday: "short", ...DAY },
    label: hourLabel,
    name: timeRange,
  },
  month: {
    title: MONTH,
    label: (time) => when(time, { day: "numeric" }),
    name: (bar) => when(bar.from, { weekday: "short", ...DAY }),
  },
  year: {
    title: { year: "numeric" },
    label: (time) => when(time, { month: "short" }),
    name: (bar) => when(bar.from, MONTH),
  },
};

let span = "day";
// Null follows the last day, also past midnight.
let day = null;
// The counter, span, bars and total that are on the page.
let shown = null;

export const chosenCounter = () => home.counters.find(({ key }) => key === $("meter").value);
// A meter that has just begun gets its first bar without a long wait.
export const lacksFirstBar = () => span === "day" && day === null && shown?.total.used === null;

// Returns whether the choices have changed.
export function offerCounters() {
  const select = $("meter");
  const options = home.counters.map(({ name, key }) => new Option(name, key));
  $("usage").hidden = !options.length;
  // A list that is made anew closes under the user's finger.
  const isSame = options.length === select.length && options.every((each, n) => each.isEqualNode(select[n]));
  if (isSame) return false;
  const before = select.value;
  const [meter] = before.split(" ");
  const same = home.counters.find(({ key }) => key === before) ?? home.counters.find((each) => each.meter === meter);
  select.replaceChildren(...options);
  if (same) select.value = same.key;
  return true;
}

// The share of these gaps' use that falls into a time, had it been even. Null if none falls into it.
function spreadOver({ from, to }, gaps) {
  const [start, end] = [from, to].map(Date.parse);
  return sum(gaps.flatMap((gap) => {
    const [gapStart, gapEnd] = [gap.from, gap.to].map(Date.parse);
    const overlap = Math.min(end, gapEnd) - Math.max(start, gapStart);
    return overlap > 0 ? [share(gap.used, overlap, gapEnd - gapStart)] : [];
  }));
}

// A bar, or the whole chart, with what is measured and what is spread as one figure.
function figureOf(part, gaps, counter) {
  const spread = spreadOver(part, gaps);
  // One device may send both electricity and gas.
  const isFeeding = counter.medium === "electricity" && part.exported_wh && !isZero(part.exported_wh);
  return {
    from: part.from,
    to: part.to,
    measured: part.used,
    used: sum([part.used, spread].filter(Boolean)),
    fed: isFeeding ? part.exported_wh : null,
    isExact: part.exact && (spread === null || isZero(spread)),
  };
}

function isInTenancy({ from, to }) {
  const hasBegun = home.from === null || Date.parse(to) > Date.parse(home.from);
  return hasBegun && (home.until === null || Date.parse(from) < Date.parse(home.until));
}

const isPast = ({ to }) => Date.parse(to) < Date.now();
const usedText = (bar) => (bar.used === null ? t("usage.unknown") : hedgedText(amount(bar.used, shown.unit), bar.isExact));
const fedAmount = ({ fed, isExact }) => hedgedText(amount(fed, "Wh"), isExact);
const fedText = (bar) => (bar.fed ? t("usage.fed", { amount: fedAmount(bar) }) : "");

function shapeOf(bar) {
  const measured = height(bar.measured, shown.unit);
  const parts = [
    { kind: "drawn", from: 0, to: measured },
    { kind: "spread", from: measured, to: height(bar.used, shown.unit) },
    { kind: "fed", from: 0, to: -height(bar.fed, "Wh") },
  ];
  const { label, name } = SPANS[shown.span];
  return {
    parts: parts.filter(({ from, to }) => from !== to),
    isGap: bar.used === null && isPast(bar) && isInTenancy(bar),
    label: label(bar.from),
    text: [`${name(bar)}: ${usedText(bar)}`, fedText(bar)].filter(Boolean).join(", "),
  };
}

export function drawUsage() {
  if (!shown) return;
  const shapes = shown.bars.map(shapeOf);
  drawBars($("bars"), shapes, unitName(shown.unit), ({ text }) => fill($("picked"), text));
  // It explains only what the chart shows.
  const kinds = new Set(shapes.flatMap(({ parts, isGap }) => (isGap ? ["gap"] : parts.map(({ kind }) => kind))));
  const explained = ["drawn", "fed", "spread", "gap"].filter((kind) => kinds.has(kind));
  fill($("legend"), legendItems(explained.map((kind) => [kind, t(`legend.${kind}`)])));
}

const listedBars = () => shown.bars.filter((bar) => isInTenancy(bar) && (bar.used !== null || isPast(bar)));

function showTable() {
  const columns = shown.total.fed ? 3 : 2;
  const headers = [t("usage.span"), t("legend.drawn"), t("legend.fed")];
  const rows = listedBars().map((bar) => [SPANS[shown.span].name(bar), usedText(bar), bar.fed && fedAmount(bar)]);
  fill($("usage-table"), table(headers.slice(0, columns), rows.map((row) => row.slice(0, columns)), "table.amounts"));
}

function showHeading() {
  const { total, unit, counter } = shown;
  const title = when(total.from, SPANS[shown.span].title);
  if (title !== $("period").textContent || $("usage").dataset.key !== counter.key) fill($("picked"));
  $("usage").dataset.key = counter.key;
  $("usage").dataset.medium = counter.medium ?? "";
  for (const button of $("spans").children) button.setAttribute("aria-pressed", button.value === shown.span);
  fill($("period"), title);
  $("earlier").disabled = localDay(total.from) <= firstDay();
  $("later").disabled = localDay(total.to) > lastDay();
  fill($("used"), total.used !== null && hedged(amount(total.used, unit), total.isExact));
  const notes = [t("usage.used"), fedText(total)].filter(Boolean).join(", ");
  fill($("used-note"), total.used === null ? t("usage.nothing") : notes);
  $("raw").href = rawDataLink(total);
}

function withinTenancy(wanted) {
  if (wanted === null || wanted > lastDay()) return lastDay();
  return wanted < firstDay() ? firstDay() : wanted;
}

function query() {
  const counter = chosenCounter();
  return { meter: counter.meter, obis: counter.obis ?? "", span, date: withinTenancy(day), bars: "fitted" };
}

export async function showUsage() {
  if (!chosenCounter()) return;
  const asked = query();
  const chart = await api("consumption", asked);
  const counter = chosenCounter();
  if (!counter || JSON.stringify(asked) !== JSON.stringify(query())) return;
  const whole = { ...chart, from: chart.bars[0].from, to: chart.bars.at(-1).to };
  // The total has the gaps that lie within the period, and lacks those across its ends.
  const acrossEnds = chart.gaps.filter((gap) => gap.from < whole.from || gap.to > whole.to);
  shown = {
    counter,
    span,
    unit: chart.unit ?? (counter.latest ? counter.unit : "Wh"),
    bars: chart.bars.map((bar) => figureOf(bar, chart.gaps, counter)),
    total: figureOf(whole, acrossEnds, counter),
  };
  showHeading();
  drawUsage();
  showTable();
}

function step(direction) {
  const date = new Date(withinTenancy(day));
  if (span === "day") date.setUTCDate(date.getUTCDate() + direction);
  else date.setUTCMonth(date.getUTCMonth() + direction * (span === "year" ? 12 : 1), 1);
  const reached = withinTenancy(date.toISOString().slice(0, 10));
  day = reached === lastDay() ? null : reached;
}

// `onChange` is called when the reader has asked for another chart.
export function watchUsage(onChange) {
  const onButton = (id, action) => $(id).addEventListener("click", ({ target }) => {
    if (!target.matches("button")) return;
    action(target.value);
    onChange();
  });
  onButton("spans", (value) => {
    span = value;
  });
  onButton("steps", (value) => step(Number(value)));
  onButton("overview", (key) => {
    $("meter").value = key;
    $("usage").scrollIntoView();
    $("usage-title").focus({ preventScroll: true });
  });
  $("meter").addEventListener("change", onChange);
  $("csv").addEventListener("click", () => shown && downloadTable(shown, listedBars()));
}
