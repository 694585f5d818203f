// The household's page: the login, the language, and when each part is fetched again.
// Whatever comes from the gateway is only ever set as text.

import { showActivity } from "./modules/activity.js";
import { api } from "./modules/api.js";
import { showCosts } from "./modules/costs.js";
import { showDevices } from "./modules/devices.js";
import { $ } from "./modules/dom.js";
import { home, loadCosts, loadHome } from "./modules/home.js";
import { language, setLanguage, t } from "./modules/language.js";
import { showNow } from "./modules/now.js";
import { showOverview } from "./modules/overview.js";
import { drawPrices, showPrices } from "./modules/prices.js";
import { drawUsage, lacksFirstBar, offerCounters, showUsage, watchUsage } from "./modules/usage.js";

const NOW_MS = 2000;
const METERS_MS = 6000;
const REST_MS = 60000;
const MONTHS_MS = 300000;
const LOGIN_PROBLEMS = { 401: "problem.password", 429: "problem.lockedOut" };
const PROBLEMS = { 403: "problem.forbidden" };

// By job, the key of the text that says why it failed the last time.
const problems = new Map();

function showProblem() {
  const [key] = problems.values();
  const text = key ? t(key) : "";
  $("problem").hidden = !key;
  // A screen reader would announce the same text again.
  if ($("problem").textContent !== text) $("problem").textContent = text;
}

// The API's own messages are for programmers, and are never shown.
const problemOf = ({ status }) => PROBLEMS[status] ?? (status ? "problem.failed" : "problem.offline");
const isLoggedIn = () => !$("home").hidden;

function setLoggedIn(value) {
  $("loading").hidden = true;
  $("home").hidden = !value;
  $("logout").hidden = !value;
  $("login").hidden = value;
}

function askForLogin() {
  // Starting anew leaves nothing of this household on the page for the next one to log in.
  if (isLoggedIn()) location.reload();
  else setLoggedIn(false);
}

async function attempt(job) {
  try {
    await job();
    problems.delete(job);
  } catch (error) {
    if (error.status === undefined) reportError(error);
    if (error.status === 401) {
      problems.delete(job);
      askForLogin();
    } else {
      problems.set(job, problemOf(error));
    }
  }
  showProblem();
}

async function showMeters() {
  await loadHome();
  showOverview();
  showDevices();
  if (offerCounters()) await Promise.all([showUsage(), showMonths()]);
  else if (lacksFirstBar()) await showUsage();
}

async function showMonths() {
  await loadCosts();
  showOverview();
  showCosts();
}

const SLOW_JOBS = [showMonths, showUsage, showPrices, showActivity];

async function enter() {
  await loadHome();
  setLoggedIn(true);
  showOverview();
  showDevices();
  offerCounters();
  await Promise.all([showNow, ...SLOW_JOBS].map(attempt));
}

async function logIn(event) {
  event.preventDefault();
  problems.clear();
  try {
    await api("login", {}, Object.fromEntries(new FormData(event.target)));
  } catch (error) {
    problems.set(logIn, LOGIN_PROBLEMS[error.status] ?? problemOf(error));
    showProblem();
    return;
  }
  event.target.reset();
  await attempt(enter);
}

async function logOut() {
  await api("logout", {}, {});
  location.reload();
}

function translate() {
  document.documentElement.lang = language;
  for (const each of document.querySelectorAll("[data-text]")) each.textContent = t(each.dataset.text);
  for (const each of document.querySelectorAll("[data-label]")) {
    each.setAttribute("aria-label", t(each.dataset.label));
  }
  for (const button of $("languages").children) button.setAttribute("aria-pressed", button.value === language);
  showProblem();
}

function refresh(...jobs) {
  if (document.hidden) return;
  if (problems.has(enter)) attempt(enter);
  else if (isLoggedIn()) jobs.forEach(attempt);
}

for (const button of $("languages").children) {
  button.addEventListener("click", () => {
    setLanguage(button.value);
    translate();
    if (home.gateway) attempt(enter);
  });
}
$("login").addEventListener("submit", logIn);
$("logout").addEventListener("click", () => attempt(logOut));
watchUsage(() => [showUsage, showNow].forEach(attempt));
addEventListener("resize", () => {
  drawUsage();
  drawPrices();
});
document.addEventListener("visibilitychange", () => refresh(showMeters, ...SLOW_JOBS));
setInterval(() => refresh(showNow), NOW_MS);
setInterval(() => refresh(showMeters, ...SLOW_JOBS.filter((job) => problems.has(job))), METERS_MS);
setInterval(() => refresh(showUsage, showPrices, showActivity), REST_MS);
setInterval(() => refresh(showMonths), MONTHS_MS);
translate();
attempt(enter);
