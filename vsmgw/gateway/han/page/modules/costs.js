// This month's and last month's use and cost of each meter, by the tariff's registers.

import { $, fill, make, table } from "./dom.js";
import { amount, hedged, money, number, price } from "./format.js";
import { home, keyOf } from "./home.js";
import { t } from "./language.js";
import { caveat, costOf, monthTitle, usedIn } from "./overview.js";

function registerName(register, month) {
  const isOnlyOne = month.registers.length === 1 && register.number === 1;
  return register.name ?? (isOnlyOne ? t("costs.single") : t("costs.register", register));
}

function registerRow(register, month, unit) {
  const isExact = month.tariff_quality === "measured";
  const hasCost = register.cost !== null;
  const rate = hasCost && register.price !== null && price(register.price, month.currency, register.per);
  const factor = rate && register.kwh_per_m3 && `${number(register.kwh_per_m3)}\u00a0kWh/m³`;
  return [
    [registerName(register, month), rate && make("div.note", rate), factor && make("div.note", factor)],
    hedged(amount(register.used, unit), isExact),
    hasCost && hedged(money(register.cost, month.currency), isExact),
  ];
}

function monthTable(month, unit) {
  const hasCost = month.cost !== null;
  const headers = [t("costs.item"), t("costs.used"), t("costs.cost")];
  const rows = month.registers.map((register) => registerRow(register, month, unit));
  if (month.without_rate !== null) {
    const name = t(hasCost ? "costs.withoutPrice" : "costs.withoutRate");
    rows.push([name, hedged(amount(month.without_rate, unit), false), ""]);
  }
  if (month.standing_charge !== null) rows.push([t("costs.standing"), "", money(month.standing_charge, month.currency)]);
  if (rows.length > 1) rows.push([t("costs.total"), usedIn(month, unit), hasCost && costOf(month)]);
  const columns = hasCost ? 3 : 2;
  const cells = rows.map((row) => row.slice(0, columns));
  return make("div", make("h4", monthTitle(month)), table(headers.slice(0, columns), cells, "table.amounts"), caveat(month));
}

const monthsOf = ({ key }) => (home.months.get(key) ?? []).filter(({ registers }) => registers.length);

// Feed-in may have a tariff of its own.
function withFeedIn(counter) {
  if (!counter.feedIn) return [counter];
  return [counter, { ...counter, key: keyOf(counter.feedIn), name: `${counter.name} · ${t("legend.fed")}` }];
}

function block(counter) {
  const tables = monthsOf(counter).map((month) => monthTable(month, counter.unit));
  const element = make("div", make("h3", counter.name), make("div.columns", tables));
  element.dataset.medium = counter.medium;
  return element;
}

export function showCosts() {
  const counters = home.counters.flatMap(withFeedIn).filter((counter) => monthsOf(counter).length);
  const months = counters.flatMap(monthsOf);
  const hasCost = months.some(({ cost }) => cost !== null);
  const isExact = months.every((month) => month.tariff_quality === "measured");
  $("costs-card").hidden = !counters.length;
  $("costs-title").textContent = t(hasCost ? "costs.title" : "costs.titleWithoutPrices");
  fill($("costs"), counters.map(block));
  fill($("costs-note"), !isExact && `${t("costs.about")} `, hasCost && t("costs.note"));
}
