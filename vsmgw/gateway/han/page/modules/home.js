// What the page knows of the household, which several of its parts show.

import { api } from "./api.js";
import { isZero } from "./decimal.js";
import { localDay, setZone } from "./format.js";
import { t } from "./language.js";

const FEED_IN = "1-0:2.8.0";
const MEDIA = ["electricity", "gas", "heat", "allocator", "cooling", "water", "hot_water"];

export const home = {
  gateway: null,
  // When the tenant's data begins and ends. Each may be null.
  from: null,
  until: null,
  devices: [],
  profiles: [],
  // What a tenant calls a meter: one for each main counter, and one for a meter without any yet.
  // Each has its `key`, `meter`, `medium` and `name`, and may have a `latest` and a `feedIn` value.
  counters: [],
  // By the key of a counter, or of its feed-in: this month and the one before.
  months: new Map(),
};

export const keyOf = ({ meter, obis }) => `${meter} ${obis ?? ""}`;

function countersOf(meter, values) {
  const own = values.filter((each) => each.meter === meter.id);
  // Most meters send a feed-in counter, also where nothing is ever fed in.
  const feedIn = own.find(({ obis, value }) => obis === FEED_IN && !isZero(value));
  const main = own.filter(({ obis }) => obis !== FEED_IN);
  const shared = { meter: meter.id, label: meter.label, isRemoved: meter.revoked };
  if (!main.length) return meter.revoked ? [] : [{ ...shared, medium: meter.medium, feedIn }];
  return main.map((latest, n) => ({
    ...shared,
    obis: latest.obis,
    // A sub-meter only hangs on the meter that has the label.
    label: latest.obis.startsWith("0-") ? null : meter.label,
    unit: latest.unit,
    // Meters often cannot say whether their water is hot, but the operator can.
    medium: latest.medium === "water" && meter.medium === "hot_water" ? meter.medium : latest.medium,
    latest,
    feedIn: n === 0 ? feedIn : undefined,
  }));
}

// By medium and label. Only those that would have the same name get more.
function named(counters) {
  const plain = ({ medium, label }) => [t(medium ? `medium.${medium}` : "meter"), label].filter(Boolean).join(" · ");
  return counters.map((counter) => {
    const alike = counters.filter((other) => plain(other) === plain(counter));
    const isOwnMeter = alike.filter(({ meter }) => meter === counter.meter).length === 1;
    const mark = isOwnMeter ? counter.meter : alike.indexOf(counter) + 1;
    const name = alike.length > 1 ? `${plain(counter)} (${mark})` : plain(counter);
    return { ...counter, key: keyOf(counter), name };
  });
}

const rank = ({ medium }) => (medium ? MEDIA.indexOf(medium) : MEDIA.length);

export async function loadHome() {
  const [household, { counters }] = await Promise.all([api("household"), api("counters")]);
  setZone(household.timezone);
  const all = household.meters.flatMap((meter) => countersOf(meter, counters));
  all.sort((one, other) => one.isRemoved - other.isRemoved || rank(one) - rank(other));
  home.gateway = household.gateway;
  home.from = household.erased_before ?? household.tenancy.from;
  home.until = household.tenancy.to;
  home.devices = household.devices;
  home.profiles = household.profiles;
  home.counters = named(all);
}

export async function loadCosts() {
  const { counters } = await api("costs");
  home.months = new Map(counters.map((each) => [keyOf(each), each.months]));
}

export const hasMovedOut = () => home.until !== null && Date.parse(home.until) <= Date.now();
export const firstDay = () => (home.from ? localDay(home.from) : "2000-01-01");
export const lastDay = () => localDay(hasMovedOut() ? Date.parse(home.until) - 1 : Date.now());
