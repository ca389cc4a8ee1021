// What is known of the site, kept current from the PONA's stream.

import { events, get } from "./api.js";

/** An overview comes every second. After this long without one, nothing on the page is believed. */
const silence = 4000;

export const site = {
  session: null,
  overview: null,
  /** When the last overview came, by this machine's clock. */
  heard: Date.now(),
  /** Why the PONA is not heard, or null while it is. */
  lost: null,
  // These follow the overview's editions, and are null until they have been fetched.
  nodes: null,
  boundaries: null,
  findings: null,
  alerts: null,
  calls: null,
};

const parts = {
  nodes: async () => new Map((await get("nodes")).nodes.map(node => [node.node, node])),
  boundaries: () => get("boundaries"),
  findings: () => get("findings"),
  alerts: async () => (await get("alerts")).alerts,
  calls: async () => (await get("calls?limit=20")).calls,
};
const editions = {}, fetching = new Set();

/** The time by the PONA's clock. */
export const now = () => (site.overview ? Date.parse(site.overview.time) + Date.now() - site.heard : Date.now());

/** A real call is urgent while it lasts. A text or a sensor's alarm is over at once, and so is urgent for a minute more. */
export const isUrgent = ({ kind, ended }) => kind !== "test" && (!ended || (["text", "report"].includes(kind) && now() - Date.parse(ended) < 60_000));

/** The live calls, and then the latest of those that have ended. */
export function currentCalls() {
  const live = site.overview?.calls ?? [];
  return [...live, ...(site.calls ?? []).filter(call => call.ended && !live.some(({ id }) => id === call.id))];
}

/** The addresses of the nodes that live calls go through. */
export const lit = () => new Set(site.overview?.calls.flatMap(call => call.chain ?? []).map(hop => hop.node));

/** Calls changed at each change, and every second. It returns once the key has been refused. */
export async function follow(changed) {
  let connection, since;
  const lose = why => {
    site.lost = why;
    queueMicrotask(changed); // a fault in drawing must not end the retrying
  };
  const check = () => {
    if (Date.now() - since > silence) connection.abort();
    if (Date.now() - site.heard > silence) site.lost ??= "the PONA has stopped sending updates";
    changed();
  };
  setInterval(check, 1000);
  document.addEventListener("visibilitychange", check); // a hidden page's timers are slowed
  for (;;) {
    [connection, since] = [new AbortController(), Date.now()];
    try {
      for await (const overview of events(connection.signal)) {
        since = Date.now();
        Object.assign(site, { overview, heard: since, lost: null });
        for (const name in parts) refresh(name, changed);
        changed();
      }
      lose("the PONA has closed the connection");
    } catch (error) {
      if (error.status === 401) return;
      lose(connection.signal.aborted ? "the PONA has stopped sending updates" : error.message);
    }
    await new Promise(resolve => setTimeout(resolve, 1000));
  }
}

async function refresh(name, changed) {
  const edition = site.overview.editions[name];
  if (!edition || edition === editions[name] || fetching.has(name)) return;
  fetching.add(name);
  try {
    site[name] = await parts[name]();
    editions[name] = edition;
    changed();
  } catch {
    // The next overview tries again.
  } finally {
    fetching.delete(name);
  }
}
