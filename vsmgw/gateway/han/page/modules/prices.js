// Today's and tomorrow's prices of each dynamic tariff.

import { drawBars } from "../charts.js";
import { api } from "./api.js";
import { subtract } from "./decimal.js";
import { $, fill, make, table } from "./dom.js";
import { CLOCK, hourLabel, inPriceUnit, localDay, price, priceUnit, timeRange, when } from "./format.js";
import { hasMovedOut, home, keyOf } from "./home.js";
import { t } from "./language.js";

const QUARTER_MS = 900000;
// What is on the page: the data that it was made from, and a function that draws each chart.
let shownData = "";
let drawers = [];

// Its price changes within one register. A day and a night rate are in the table of costs.
function isDynamic({ prices }) {
  return prices.some((one) => prices.some((other) => one.register === other.register && one.price !== other.price));
}

function quartersOf(span) {
  const quarters = [];
  for (let from = Date.parse(span.from); from < Date.parse(span.to); from += QUARTER_MS) {
    quarters.push({ ...span, from, to: from + QUARTER_MS, span });
  }
  return quarters;
}

const priceOf = (quarter) => price(quarter.price, quarter.currency, quarter.per);
const priceOrUnknown = (quarter) => (quarter.price === null ? t("usage.unknown") : priceOf(quarter));
const isNow = ({ from, to }) => from <= Date.now() && Date.now() < to;

function barOf(quarter) {
  const isKnown = quarter.price !== null;
  const top = isKnown ? Number(inPriceUnit(quarter.price, quarter.currency, quarter.per)) : 0;
  return {
    parts: [{ kind: isNow(quarter) ? "current" : "drawn", from: 0, to: top }],
    isGap: !isKnown,
    label: hourLabel(quarter.from),
    text: `${timeRange(quarter)}: ${priceOrUnknown(quarter)}`,
  };
}

// Of those that are still to come.
function cheapestNote(known) {
  const ahead = known.filter(({ to }) => to > Date.now());
  if (!ahead.length) return "";
  const cheapest = ahead.reduce((best, each) => (subtract(each.price, best.price).startsWith("-") ? each : best));
  return t("prices.cheapest", { time: when(cheapest.from, CLOCK), price: priceOf(cheapest) });
}

// Neighbouring quarter-hours with one price share a row.
function priceTable(quarters) {
  const rows = [...new Set(quarters.map(({ span }) => span))].map((span) => {
    const own = quarters.filter((quarter) => quarter.span === span);
    return [timeRange({ from: own[0].from, to: own.at(-1).to }), priceOrUnknown(span)];
  });
  const scroller = make("div.scroll", table([t("usage.span"), t("prices.price")], rows, "table.amounts"));
  scroller.tabIndex = 0;
  return make("details", make("summary", t("asTable")), scroller);
}

function dayBlock(title, quarters) {
  const known = quarters.filter((quarter) => quarter.price !== null);
  if (!known.length) return make("div", make("h3", title), make("p.note", t("prices.unknown")));
  const svg = document.createElementNS($("bars").namespaceURI, "svg");
  svg.setAttribute("role", "img");
  svg.setAttribute("aria-label", t("prices.chart"));
  const picked = make("p.note.picked");
  const unit = priceUnit(known[0].currency, known[0].per);
  drawers.push(() => drawBars(svg, quarters.map(barOf), unit, ({ text }) => fill(picked, text)));
  return make("div", make("h3", title), make("p.note", cheapestNote(known)), svg, picked, priceTable(quarters));
}

function nameOf(tariff) {
  const counter = home.counters.find(({ meter }) => meter === tariff.meter);
  const isFeedIn = counter?.feedIn && keyOf(counter.feedIn) === keyOf(tariff);
  return isFeedIn ? `${counter.name} · ${t("legend.fed")}` : counter?.name ?? t("meter");
}

function card(tariff) {
  const quarters = tariff.prices.flatMap(quartersOf);
  const today = localDay(Date.now());
  const current = quarters.find((quarter) => isNow(quarter) && quarter.price !== null);
  return make(
    "section.card.prices",
    make("h2", t("prices.title", { name: nameOf(tariff) })),
    current && make("p", make("strong.figure", priceOf(current)), " ", make("span.swatch.current"), t("prices.now")),
    make(
      "div.columns",
      dayBlock(t("prices.today"), quarters.filter(({ from }) => localDay(from) === today)),
      dayBlock(t("prices.tomorrow"), quarters.filter(({ from }) => localDay(from) > today)),
    ),
  );
}

export function drawPrices() {
  for (const draw of drawers) draw();
}

export async function showPrices() {
  const { tariffs } = hasMovedOut() ? { tariffs: [] } : await api("prices");
  const dynamic = tariffs.filter(isDynamic);
  // Making it anew would close an open table.
  const data = JSON.stringify([dynamic, dynamic.map(nameOf), t("prices.now"), Math.floor(Date.now() / QUARTER_MS)]);
  if (data === shownData) return;
  shownData = data;
  drawers = [];
  $("prices").replaceChildren(...dynamic.map(card));
  drawPrices();
}
