// Exact arithmetic on the API's decimals, which are strings like "-12.345". No float is involved.

function parse(text) {
  const [whole, fraction = ""] = text.split(".");
  return { digits: BigInt(whole + fraction), places: fraction.length };
}

const absolute = (digits) => (digits < 0n ? -digits : digits);
const power = (exponent) => 10n ** BigInt(exponent);

function write(digits, places) {
  const sign = digits < 0n ? "-" : "";
  const text = String(absolute(digits)).padStart(places + 1, "0");
  return places ? `${sign}${text.slice(0, -places)}.${text.slice(-places)}` : sign + text;
}

// Halves round away from zero, as on a bill.
function divide(digits, divisor) {
  const quotient = (2n * absolute(digits) + divisor) / (2n * divisor);
  return digits < 0n ? -quotient : quotient;
}

function digitsAt(text, wanted) {
  const { digits, places } = parse(text);
  return wanted >= places ? digits * power(wanted - places) : divide(digits, power(places - wanted));
}

export const placesOf = (text) => parse(text).places;
export const round = (text, places) => write(digitsAt(text, places), places);
export const isZero = (text) => parse(text).digits === 0n;
export const withoutSign = (text) => text.replace("-", "");

// Without trailing zeros, but with at least so many decimals.
export function trim(text, least) {
  const [, fraction = ""] = text.split(".");
  return round(text, Math.max(least, fraction.replace(/0+$/, "").length));
}

// Multiplies by a power of ten.
export function shift(text, exponent) {
  const { digits, places } = parse(text);
  return exponent <= places ? write(digits, places - exponent) : write(digits * power(exponent - places), 0);
}

// Null if there are none.
export function sum(texts) {
  if (!texts.length) return null;
  const places = Math.max(...texts.map(placesOf));
  return write(texts.reduce((total, text) => total + digitsAt(text, places), 0n), places);
}

export function subtract(one, other) {
  const places = Math.max(placesOf(one), placesOf(other));
  return write(digitsAt(one, places) - digitsAt(other, places), places);
}

// The share `part` / `whole`, which are whole numbers, with three more decimals.
export function share(text, part, whole) {
  const places = placesOf(text) + 3;
  return write(divide(digitsAt(text, places) * BigInt(part), BigInt(whole)), places);
}
