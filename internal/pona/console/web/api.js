// The key, and requests that carry it. Storage belongs to this origin alone, which a cookie would not.

const stored = "emsvc-key";
let key = sessionStorage.getItem(stored) ?? localStorage.getItem(stored);

export const hasKey = () => Boolean(key);

export async function signIn(candidate, remember) {
  if (!/^[!-~]+$/.test(candidate)) throw new Error("that is not a key: one starts with emsvc_");
  await request("session", {}, candidate);
  key = candidate;
  (remember ? localStorage : sessionStorage).setItem(stored, key);
}

export function forgetKey() {
  sessionStorage.removeItem(stored);
  localStorage.removeItem(stored);
}

/** Throws an error that has the status, if the PONA gave one. */
export async function request(path, options = {}, bearer = key) {
  const response = await fetch(`api/v1/${path}`, { ...options, headers: { Authorization: `Bearer ${bearer}` } }).catch(() => {
    throw new Error("the PONA does not answer");
  });
  if (response.ok) return response;
  const body = await response.json().catch(() => ({}));
  throw Object.assign(new Error(body.error ?? `the answer was ${response.status}`), { status: response.status });
}

export const get = async path => (await request(path, { signal: AbortSignal.timeout(60_000) })).json();

export const post = async (path, body) => (await request(path, { method: "POST", body })).json();

/** Yields the data of server-sent events. EventSource cannot send a key. */
export async function* events(signal) {
  const reader = (await request("events", { signal })).body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let chunk; !(chunk = await reader.read()).done; ) {
    const lines = (rest + chunk.value).split("\n");
    rest = lines.pop();
    for (const line of lines) if (line.startsWith("data: ")) yield JSON.parse(line.slice("data: ".length));
  }
}
