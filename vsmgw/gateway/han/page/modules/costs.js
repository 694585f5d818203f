// This month's and last month's use and cost of each meter, by the tariff's registers.

import { isZero } from "./decimal.js";
import { $, fill, make, table } from "./dom.js";
import { amount, hedged, money, price } from "./format.js";
import { home } from "./home.js";
import { t } from "./language.js";
import { costOf, monthTitle, usedIn } from "./overview.js";

const UNASSIGNED = 63;

function registerName({ number, name }) {
  return number === UNASSIGNED ? t("costs.unassigned") : name ?? t("costs.register", { number });
}

function registerRow(register, month, unit) {
  const isExact = month.cost_quality === "measured";
  const rate = register.price !== null && make("div.note", price(register.price, month.currency, month.per));
  return [
    [registerName(register), rate],
    hedged(amount(register.used, unit), isExact),
    register.cost !== null && hedged(money(register.cost, month.currency), isExact),
  ];
}

function monthTable(month, unit) {
  const registers = month.registers.filter((each) => each.number !== UNASSIGNED || !isZero(each.used));
  const headers = [monthTitle(month), t("costs.used"), t("costs.cost")];
  const rows = registers.map((register) => registerRow(register, month, unit));
  rows.push([t("costs.total"), usedIn(month, unit), month.cost !== null && costOf(month)]);
  const columns = month.currency ? 3 : 2;
  return make("div", table(headers.slice(0, columns), rows.map((row) => row.slice(0, columns)), "table.amounts"));
}

const hasTariff = (month) => month.used !== null && (month.cost !== null || month.registers.length > 0);
const monthsOf = (counter) => (home.months.get(counter.key) ?? []).filter(hasTariff);

function block(counter) {
  const tables = monthsOf(counter).map((month) => monthTable(month, counter.unit));
  const element = make("div", make("h3", counter.name), make("div.columns", tables));
  element.dataset.medium = counter.medium;
  return element;
}

export function showCosts() {
  const counters = home.counters.filter((counter) => monthsOf(counter).length);
  const months = counters.flatMap(monthsOf);
  const hasCost = months.some(({ cost }) => cost !== null);
  const isExact = months.every((month) => month.quality === "measured" && month.cost_quality === "measured");
  $("costs-card").hidden = !counters.length;
  $("costs-title").textContent = t(hasCost ? "costs.title" : "costs.titleWithoutPrices");
  fill($("costs"), counters.map(block));
  fill($("costs-note"), !isExact && `${t("costs.about")} `, hasCost && t("costs.note"));
}
