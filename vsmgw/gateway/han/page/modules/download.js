// The chart as a CSV file that the reader's spreadsheet opens as it is.

import { round } from "./decimal.js";
import { make } from "./dom.js";
import { cellTime, decimalMark, inShownUnit, localDay, plainNumber, unitName } from "./format.js";
import { t } from "./language.js";

// Without it, Excel does not take the file for UTF-8.
const BYTE_ORDER_MARK = "\ufeff";
const DAY_LETTERS = { day: 10, month: 7, year: 4 };

// Switzerland has a decimal point, and still separates by semicolons.
const usesSemicolons = () => decimalMark() === "," || /-(CH|LI)$/i.test(navigator.language);

function qualityOf(bar) {
  if (bar.used === null) return t("usage.unknown");
  return t(bar.isExact ? "csv.measured" : "csv.estimated");
}

function usedCell({ used, isExact }, unit) {
  if (used === null) return "";
  const value = inShownUnit(used, unit);
  return plainNumber(isExact ? value : round(value, 3));
}

// No cell has a name or a label, so none can hold a formula or a separator.
function rowsOf({ unit, total }, bars) {
  const fedHeader = total.fed ? [`${t("legend.fed")} (kWh)`] : [];
  const fedCell = ({ fed }) => (total.fed ? [fed ? plainNumber(inShownUnit(fed, "Wh")) : ""] : []);
  return [
    [t("csv.from"), t("csv.to"), `${t("legend.drawn")} (${unitName(unit)})`, ...fedHeader, t("csv.quality"), t("csv.utc")],
    ...bars.map((bar) => [cellTime(bar.from), cellTime(bar.to), usedCell(bar, unit), ...fedCell(bar), qualityOf(bar), bar.from]),
  ];
}

export function downloadTable(chart, bars) {
  const separator = usesSemicolons() ? ";" : ",";
  const lines = rowsOf(chart, bars).map((cells) => `${cells.join(separator)}\r\n`);
  const name = chart.counter.name.replace(/[^\p{L}\p{N}]+/gu, "-").slice(0, 60).replace(/-$/, "");
  const link = make("a");
  link.href = URL.createObjectURL(new Blob([BYTE_ORDER_MARK, ...lines], { type: "text/csv" }));
  link.download = `${name}-${localDay(chart.total.from).slice(0, DAY_LETTERS[chart.span])}.csv`;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

// Every reading of every meter, as programs take them.
export function rawDataLink({ from, to }) {
  return `api/readings.csv?${new URLSearchParams({ from, to, decimal_comma: decimalMark() === "," })}`;
}
