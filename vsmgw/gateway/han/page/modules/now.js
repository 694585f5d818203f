// The last quarter-hour of the chosen meter: its power, or else how its reading has risen.

import { drawCurve } from "../charts.js";
import { api } from "./api.js";
import { subtract, withoutSign } from "./decimal.js";
import { $, fill } from "./dom.js";
import { amount, CLOCK, height, unitName, watts, when } from "./format.js";
import { hasMovedOut } from "./home.js";
import { t } from "./language.js";
import { chosenCounter } from "./usage.js";

const timeLabel = (time) => when(time, { ...CLOCK, second: "2-digit" });

function showPower({ power_w: power, time, curve }) {
  fill($("power"), watts(withoutSign(power)));
  fill($("power-note"), t(power.startsWith("-") ? "now.fed" : "now.drawn", { time: timeLabel(time) }));
  const points = curve.map((each) => [Date.parse(each.time), each.power_w / 1000]);
  drawCurve($("curve"), points, "kW", timeLabel);
}

const risenIn = (curve, point) => subtract(point.value, curve[0].value);

function hasRisen(latest) {
  const curve = latest?.curve ?? [];
  return curve.length > 1 && !risenIn(curve, curve.at(-1)).startsWith("-");
}

function showRise({ curve, unit }) {
  fill($("power"), amount(risenIn(curve, curve.at(-1)), unit));
  fill($("power-note"), t("now.since", { time: when(curve[0].time, CLOCK) }));
  const points = curve.map((each) => [Date.parse(each.time), height(risenIn(curve, each), unit)]);
  drawCurve($("curve"), points, unitName(unit), timeLabel);
}

export async function showNow() {
  const counter = hasMovedOut() ? undefined : chosenCounter();
  const mayHavePower = counter && (counter.medium ?? "electricity") === "electricity";
  const found = mayHavePower ? await api("power", { meter: counter.meter }) : null;
  if (counter && counter.key !== chosenCounter()?.key) return;
  const hasPower = Boolean(found?.power_w);
  $("now").hidden = !hasPower && !hasRisen(counter?.latest);
  if ($("now").hidden) return;
  $("now").dataset.medium = counter.medium ?? "";
  fill($("now-title"), t("now.title", { name: counter.name }));
  if (hasPower) showPower(found);
  else showRise(counter.latest);
}
