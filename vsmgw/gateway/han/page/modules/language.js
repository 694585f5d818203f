// The reader's language, and the locales of their numbers and dates.
//
// The language is the one that was chosen, or else the browser's. Formats follow the browser's
// region, so that English in Germany still has a decimal comma.

import de from "./de.js";
import en from "./en.js";

const TEXTS = { de, en };
const STORED_AS = "language";
const isSpoken = (code) => Object.hasOwn(TEXTS, code);

function remembered() {
  try {
    return localStorage.getItem(STORED_AS);
  } catch {
    return null;
  }
}

const preferred = navigator.languages.map((tag) => tag.split("-")[0].toLowerCase());
export let language = [remembered(), ...preferred, "en"].find(isSpoken);

export function setLanguage(code) {
  language = code;
  try {
    localStorage.setItem(STORED_AS, code);
  } catch {
    // The browser keeps no data, so the choice lasts until the page is left.
  }
}

function browserLocale() {
  try {
    return new Intl.Locale(navigator.language).maximize();
  } catch {
    return new Intl.Locale("en-GB");
  }
}

const browser = browserLocale();

// The language as the browser's region writes it, if the browser knows how.
function regional() {
  const tag = `${language}-${browser.region}`;
  return new Intl.NumberFormat(tag).resolvedOptions().locale === tag ? tag : null;
}

export function numberLocale() {
  // English as such has a decimal point, which a reader in Poland or Turkey would take for thousands.
  const fallback = language === "de" ? "de" : browser.baseName;
  return regional() ?? fallback;
}

export function dateLocale() {
  const fallback = language === "de" ? "de" : "en-GB";
  return regional() ?? fallback;
}

// The text of a key, with its {placeholders} filled in.
export function t(key, values = {}) {
  return TEXTS[language][key].replace(/\{(\w+)\}/g, (_, name) => values[name]);
}

// For a key that is made from the gateway's data, which may be newer than this page.
export const hasText = (key) => Object.hasOwn(TEXTS[language], key);
