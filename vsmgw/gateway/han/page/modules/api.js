// Calls the gateway. An error has the HTTP `status`, or 0 if there was no answer.

const TIMEOUT_MS = 30000;

export async function api(path, query = {}, body = null) {
  const options = { signal: AbortSignal.timeout(TIMEOUT_MS) };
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
  }
  throw Object.assign(new Error(`${path} failed`), { status });
}
