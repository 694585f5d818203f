// Calls the gateway. An error has the HTTP `status`, or 0 if there was no answer.

const TIMEOUT_MS = 30000;
// The page shows nothing until its first call has ended, so that one is given up and tried again sooner.
const FIRST_TIMEOUT_MS = 5000;

let timeoutMs = FIRST_TIMEOUT_MS;

export async function api(path, query = {}, body = null) {
  const options = { signal: AbortSignal.timeout(timeoutMs) };
  if (body) {
    options.method = "POST";
    options.headers = { "Content-Type": "application/json" };
    options.body = JSON.stringify(body);
  }
  let status = 0;
  try {
    const response = await fetch(`api/${path}?${new URLSearchParams(query)}`, options);
    if (response.ok) return await response.json();
    status = response.status;
  } catch {
    // The status stays 0.
  } finally {
    timeoutMs = TIMEOUT_MS;
  }
  throw Object.assign(new Error(`${path} failed`), { status });
}
