// A card for each meter: this month's use and cost, the month before, and its reading.

import { $, fill, make } from "./dom.js";
import { amount, DAY, fullMoment, hedged, localDay, localTime, moment, money, MONTH, reading, when } from "./format.js";
import { hasMovedOut, home, keyOf } from "./home.js";
import { t } from "./language.js";

// Some meters send once a day.
const SILENT_MS = 26 * 3600 * 1000;
const SHORT_HOLE_S = 3600;

const edge = (time) => (localTime(time) === "00:00" ? when(time, DAY) : fullMoment(time));

function tenancy() {
  const parts = [t("overview.login", { gateway: home.gateway })];
  const from = home.from && edge(home.from);
  // A tenancy that ends at midnight has the day before as its last.
  const endsAtMidnight = home.until && localTime(home.until) === "00:00";
  const until = home.until && (endsAtMidnight ? when(Date.parse(home.until) - 1, DAY) : edge(home.until));
  if (from && home.from === home.until) parts.push(t("tenancy.erased"));
  else if (from && until) parts.push(t("tenancy.between", { from, until }));
  else if (from) parts.push(t("tenancy.from", { from }));
  else if (until) parts.push(t("tenancy.until", { until }));
  return parts.join(" · ");
}

export function monthTitle(month) {
  const name = when(month.from, MONTH);
  // A tenancy or an erasure has cut its start.
  if (!localDay(month.from).endsWith("-01")) return t("month.since", { month: name, day: when(month.from, { day: "numeric", month: "short" }) });
  return month.running ? t("month.soFar", { month: name }) : name;
}

export const usedIn = (month, unit) => hedged(amount(month.used, unit), month.quality === "measured");
export const costOf = (month) => hedged(money(month.cost, month.currency), month.tariff_quality === "measured");
const line = (name, ...content) => make("div", make("dt", name), make("dd", ...content));

// A short hole is covered by "about". A long one would make the figure far too low.
export function caveat(month) {
  if (month.unknown_s > SHORT_HOLE_S) return make("p.note", t("month.incomplete"));
  return month.cost !== null && month.without_rate !== null && make("p.note", t("month.partlyPriced"));
}

function headline(month, unit) {
  if (!month || month.used === null) return [];
  return [
    make("p.note.month", monthTitle(month)),
    make("p.figure", usedIn(month, unit)),
    month.cost !== null && make("p.cost", costOf(month)),
    caveat(month),
  ];
}

function earlierMonth(month, unit) {
  if (!month || month.used === null) return null;
  const cost = month.cost !== null && make("p", costOf(month));
  return line(monthTitle(month), make("p", usedIn(month, unit)), cost, caveat(month));
}

function fedLine(feedIn) {
  const [month] = home.months.get(keyOf(feedIn)) ?? [];
  if (!month || month.used === null) return null;
  return line(t("overview.fed", { month: when(month.from, { month: "long" }) }), usedIn(month, feedIn.unit));
}

function readingLine(name, { value, unit, time }) {
  return line(name, make("p.reading", reading(value, unit)), make("p.note", moment(time)));
}

function warning({ latest, isRemoved }) {
  if (isRemoved) return t("overview.removed");
  if (!latest) return t("overview.noReading");
  const isSilent = !hasMovedOut() && Date.now() - Date.parse(latest.time) > SILENT_MS;
  return isSilent && t("overview.silent", { since: when(latest.time, DAY) });
}

function card(counter, place) {
  const [month, before] = home.months.get(counter.key) ?? [];
  const button = make("button", counter.name);
  button.id = `counter-${place}`;
  button.value = counter.key;
  const problem = warning(counter);
  const element = make(
    "article.card.meter",
    make("h3", button),
    problem && make("p.warning", problem),
    headline(month, counter.unit),
    make(
      "dl",
      earlierMonth(before, counter.unit),
      counter.latest && readingLine(t("overview.reading"), counter.latest),
      counter.feedIn && fedLine(counter.feedIn),
      counter.feedIn && readingLine(t("overview.feedIn"), counter.feedIn),
    ),
  );
  element.dataset.medium = counter.medium ?? "";
  return element;
}

export function showOverview() {
  $("tenancy").textContent = tenancy();
  fill($("overview"), home.counters.length ? home.counters.map(card) : make("p.card", t("overview.none")));
}
