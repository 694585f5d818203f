// Numbers, amounts, money and times, as the reader writes them.

import { placesOf, round, shift, trim, withoutSign } from "./decimal.js";
import { make } from "./dom.js";
import { dateLocale, numberLocale, t } from "./language.js";

const SPACE = "\u00a0";
// By the API's unit: the unit that is shown, and the power of ten that leads to it.
const UNITS = {
  Wh: { name: "kWh", exponent: -3 },
  J: { name: "GJ", exponent: -9 },
  m3: { name: "m³", exponent: 0 },
};
const CENTS = { EUR: "ct", CHF: "Rp." };
// A price with more decimals is a mean, and is rounded.
const QUOTED_PLACES = 4;
export const CLOCK = { hour: "numeric", minute: "2-digit" };
export const DAY = { day: "numeric", month: "short", year: "numeric" };
export const MONTH = { month: "long", year: "numeric" };

let zone = "UTC";
// Making a formatter takes far longer than using it.
const formatters = new Map();

function formatter(Kind, locale, options) {
  const key = JSON.stringify([Kind.name, locale, options]);
  if (!formatters.has(key)) formatters.set(key, new Kind(locale, { numberingSystem: "latn", ...options }));
  return formatters.get(key);
}

const numbers = (options) => formatter(Intl.NumberFormat, numberLocale(), options);

export const decimalMark = () => numbers({}).format(0.5)[1];

// Intl lays out the number 1, and the decimal's own digits take its place.
function layOut(decimal, options = {}) {
  const [whole, fraction = ""] = withoutSign(decimal).split(".");
  const digits = { integer: numbers({ useGrouping: options.useGrouping }).format(BigInt(whole)), fraction };
  // Some locales give money another mark than other numbers, which would confuse side by side.
  digits.decimal = decimalMark();
  const places = Math.min(fraction.length, 1);
  return numbers({ ...options, minimumFractionDigits: places, maximumFractionDigits: places })
    .formatToParts(decimal.startsWith("-") ? -1 : 1)
    .map(({ type, value }) => digits[type] ?? value)
    .join("");
}

export const number = (decimal) => layOut(decimal);
export const plainNumber = (decimal) => layOut(decimal, { useGrouping: false }).replace("−", "-");
export const axisNumber = (value) => numbers({ useGrouping: false, maximumSignificantDigits: 6 }).format(value);

// An allocator's count has no unit.
export const unitName = (unit) => UNITS[unit]?.name ?? unit ?? t("unit.count");
export const inShownUnit = (value, unit) => shift(value, UNITS[unit]?.exponent ?? 0);
// Only for the height of a bar.
export const height = (value, unit) => (value === null ? 0 : Number(inShownUnit(value, unit)));

// What was used. "1.743" and "1,743" are each misread somewhere, so from 1 on it has two decimals.
export function amount(value, unit) {
  const shown = inShownUnit(value, unit);
  const fine = round(shown, 3);
  const rounded = unit && /^-?0\./.test(fine) ? fine : round(shown, 2);
  return number(unit ? rounded : trim(rounded, 0)) + SPACE + unitName(unit);
}

// A meter's reading, with every digit that it sent.
export function reading(value, unit) {
  const shown = inShownUnit(value, unit);
  const text = number(placesOf(shown) > 3 ? trim(shown, 3) : shown);
  const mark = placesOf(shown) ? text.lastIndexOf(decimalMark()) : text.length;
  return [text.slice(0, mark), make("span.decimals", text.slice(mark)), SPACE + unitName(unit)];
}

export function watts(value) {
  const whole = round(value, 0);
  if (withoutSign(whole).length <= 3) return `${number(whole)}${SPACE}W`;
  return `${number(round(shift(value, -3), 2))}${SPACE}kW`;
}

export function money(value, currency) {
  const options = { style: "currency", currency };
  return layOut(round(value, numbers(options).resolvedOptions().maximumFractionDigits), options);
}

// Prices of a kWh are quoted in cents, where the currency has a common name for them.
const centsOf = (currency, per) => (per === "kWh" ? CENTS[currency] : undefined);
const signOf = (currency) => numbers({ style: "currency", currency }).formatToParts(1).find(({ type }) => type === "currency").value;
export const priceUnit = (currency, per) => `${centsOf(currency, per) ?? signOf(currency)}/${UNITS[per]?.name ?? per}`;
export const inPriceUnit = (value, currency, per) => shift(value, centsOf(currency, per) ? 2 : 0);

export function price(value, currency, per) {
  const exact = trim(inPriceUnit(value, currency, per), 2);
  const meanPlaces = centsOf(currency, per) ? 2 : QUOTED_PLACES;
  const shown = placesOf(exact) > QUOTED_PLACES ? round(exact, meanPlaces) : exact;
  // A fourth decimal keeps three from looking like thousands.
  return number(placesOf(shown) === 3 ? round(shown, 4) : shown) + SPACE + priceUnit(currency, per);
}

// A figure, with "about" before it unless it is exact.
export const hedged = (text, isExact) => (isExact ? [text] : [make("span.about", t("about")), " ", text]);
export const hedgedText = (text, isExact) => (isExact ? text : `${t("about")} ${text}`);

// Times are those of the meters' place, wherever the reader is.
export function setZone(name) {
  zone = name;
}

const times = (locale, options) => formatter(Intl.DateTimeFormat, locale, { timeZone: zone, ...options });
export const when = (time, options) => times(dateLocale(), options).format(new Date(time));
export const moment = (time) => when(time, { day: "numeric", month: "short", ...CLOCK });
export const fullMoment = (time) => when(time, { ...DAY, ...CLOCK });

export const timeRange = ({ from, to }) => `${when(from, CLOCK)} – ${when(to, CLOCK)}`;
// For a day's axis: every third hour has one.
export const hourLabel = (time) => /^(00|03|06|09|12|15|18|21):00/.test(localTime(time)) && when(time, CLOCK);

// As a spreadsheet in the reader's region reads it.
export function cellTime(time) {
  const day = times(numberLocale(), { calendar: "gregory", day: "2-digit", month: "2-digit", year: "numeric" });
  return `${day.format(new Date(time))} ${localTime(time)}`;
}

// Like "18:45", to compare.
export const localTime = (time) => times("en-GB", { timeStyle: "short" }).format(new Date(time));

// Like "2026-01-14", to compare and for the API.
export function localDay(time) {
  const parts = times("en-GB", { day: "2-digit", month: "2-digit", year: "numeric" }).formatToParts(new Date(time));
  const part = (wanted) => parts.find(({ type }) => type === wanted).value;
  return `${part("year")}-${part("month")}-${part("day")}`;
}
