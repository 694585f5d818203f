// Who received the household's data, and its log, in a tenant's words.
//
// The gateway stores both in an operator's English, also from older releases. So each kind of line
// has a pattern here, and a line that fits none gets a general text rather than its own.

import { api } from "./api.js";
import { partyName, settingText } from "./devices.js";
import { $, fill, make, table } from "./dom.js";
import { DAY, fullMoment, number, when } from "./format.js";
import { home } from "./home.js";
import { hasText, t } from "./language.js";

const PROFILE = /: TAF(?<taf>\d+) to (?<who>\S+?)(?<pseudonym> under a pseudonym)?, each /;
const CONTROL = /^(?<device>\S+): (?<setting>on|off|at most (?<limit>[\d.]+) W) for (?<minutes>[\d.]+) min, by (?<who>\S+)$/;
const SWAP = /^(?<meter>\S+) at (?<time>\S+Z)$/;
const REQUESTS = { readings: "data.readings", "day-start readings": "data.dayStarts" };

function dataOf(taf, isPseudonymous) {
  const what = t(hasText(`data.taf${taf}`) ? `data.taf${taf}` : "data.other");
  return isPseudonymous ? t("data.pseudonym", { what }) : what;
}

const profileValues = ({ taf, who, pseudonym }) => ({ what: dataOf(taf, pseudonym), who: partyName(who) });
const controlValues = ({ device, setting, limit, minutes, who }) => ({
  device,
  setting: settingText(limit ? "limit" : setting, limit),
  minutes: number(minutes),
  who: partyName(who),
});
const swapValues = ({ meter, time }) => ({
  name: home.counters.find((counter) => counter.meter === meter)?.name ?? meter,
  time: fullMoment(time),
});

// By event: the key of its text, and where that has placeholders, how its detail fills them.
const EVENTS = new Map([
  ["logged in", ["log.login", /^from (?<address>\S+)$/, (found) => found]],
  ["profile began", ["log.sendingBegan", PROFILE, profileValues]],
  ["profile ended", ["log.sendingEnded", PROFILE, profileValues]],
  ["forwarding began", ["log.forwardingBegan"]],
  ["forwarding ended", ["log.forwardingEnded"]],
  ["control confirmed", ["log.controlled", CONTROL, controlValues]],
  ["control refused", ["log.controlRefused", CONTROL, controlValues]],
  ["result revised", ["log.revised", / from (?<from>\S+Z): /, ({ from }) => ({ from: fullMoment(from) })]],
  ["meter replaced", ["log.replaced", SWAP, swapValues]],
  ["swap corrected", ["log.swapCorrected", SWAP, swapValues]],
  ["data erased", ["log.erased", /^all before (?<time>\S+Z)$/, ({ time }) => ({ time: fullMoment(time) })]],
  ["data requested", [
    "log.requested",
    /^(?<what>readings|day-start readings), by (?<who>\S+)$/,
    ({ what, who }) => ({ what: t(REQUESTS[what]), who: partyName(who) }),
  ]],
]);

function eventText({ event, detail }) {
  const [key, pattern, valuesOf] = EVENTS.get(event) ?? ["log.other"];
  if (!pattern) return t(key);
  const found = pattern.exec(detail);
  return found ? t(key, valuesOf(found.groups)) : t("log.other");
}

function deliveryText({ what }) {
  if (what === "every reading") return t("data.every");
  const [, requested] = /^(readings|day-start readings), on request$/.exec(what) ?? [];
  if (requested) return t("data.onRequest", { what: t(REQUESTS[requested]) });
  const [, name, pseudonym] = /^profile (.*?)(, under a pseudonym)?$/.exec(what) ?? [];
  return dataOf(home.profiles.find((profile) => profile.name === name)?.taf, pseudonym);
}

// Several profiles may be one thing in a tenant's words. Each line is a time, a text and a count.
function rowsOf(lines) {
  const merged = new Map();
  for (const [time, text, count] of lines) {
    const key = `${time} ${text}`;
    merged.set(key, [time, text, count + (merged.get(key)?.[2] ?? 0)]);
  }
  const times = (count) => count > 1 && make("span.note", ` (${number(String(count))}×)`);
  return [...merged.values()].map(([time, text, count]) => [time, [text, times(count)]]);
}

function list(id, lines) {
  const headers = [t("column.when"), t("column.what")];
  fill($(id), lines.length ? table(headers, rowsOf(lines)) : make("p", t(`${id}.none`)));
}

export async function showActivity() {
  const [{ deliveries }, { lines }] = await Promise.all([api("recipients"), api("log")]);
  const sent = (each) => `${partyName(each.recipient)}: ${deliveryText(each)}`;
  list("recipients", deliveries.map((each) => [when(each.last, DAY), sent(each), each.count]));
  list("log", lines.reverse().map((line) => [fullMoment(line.time), eventText(line), 1]));
}
