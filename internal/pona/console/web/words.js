// How things are called and written.

import { h } from "./dom.js";
import { now, site } from "./site.js";

export const answers = {
  yes: { tone: "good", text: "Yes, everybody can." },
  "yes-but": { tone: "warn", text: "Yes, but something needs attention." },
  unknown: { tone: "unsure", text: "Not known yet." },
  "not-everybody": { tone: "bad", text: "No, not everybody." },
  no: { tone: "bad", text: "No. Emergency calls do not get through." },
};

const healths = {
  ok: { tone: "good", text: "Answering" },
  unreachable: { tone: "bad", text: "Not answering" },
  unverified: { tone: "warn", text: "Not verified" },
  untested: { tone: "unsure", text: "Not yet heard" },
  elsewhere: { tone: "unsure", text: "Watched by another PONA" },
  retired: { tone: "unsure", text: "Retired" },
};

export function health(node) {
  if (node.health !== "ok") return healths[node.health];
  if (node.findings) return { tone: "warn", text: "Check location" };
  return node.kind === "pona" ? { tone: "good", text: "Running" } : healths.ok;
}

export const nodeKinds = { pona: "PONA", "access-point": "Access point", relay: "Relay" };

export const callKinds = { call: "Emergency call", text: "Emergency text", report: "Sensor alarm", callback: "Callback", test: "Test call" };

const states = {
  calling: ["bad", "Calling"],
  ringing: ["bad", "Ringing"],
  answered: ["bad", "In progress"],
  "hung-up": ["good", "Answered"],
  delivered: ["good", "Delivered"],
  lost: ["warn", "Connection lost"],
  busy: ["unsure", "Busy"],
  unreachable: ["warn", "Not put through"],
  unsupported: ["warn", "No format in common"],
  "handed-over": ["unsure", "Handed over"],
  interrupted: ["warn", "Interrupted"],
};

export function callState(call) {
  const [tone, text] = call.state === "hung-up" && !call.answered ? ["warn", "Not answered"] : (states[call.state] ?? ["unsure", call.state]);
  return { tone, text };
}

export const placeName = place => [place.building ?? place.address, place.spot].filter(Boolean).join(" · ") || "No address";

/** "fire" for urn:service:sos.fire, and nothing for the general service. */
export const serviceName = urn => urn.replace(/^urn:service:(test\.)?sos\.?/, "");

/** The name that a boundary gives a route, or else its URI. */
export const psapName = uri => site.boundaries?.boundaries.find(boundary => boundary.uri === uri)?.name ?? uri;

export const count = (n, one, many = `${one}s`) => `${n.toLocaleString()} ${n === 1 ? one : many}`;

export const sentence = text => `${text[0].toUpperCase()}${text.slice(1)}.`;

export const clock = time => new Date(time).toLocaleTimeString([], { hourCycle: "h23" });

export const date = time => `${new Date(time).toLocaleDateString([], { dateStyle: "medium" })}, ${clock(time)}`;

export function duration(milliseconds) {
  const seconds = Math.max(0, Math.floor(milliseconds / 1000)), minutes = Math.floor(seconds / 60), hours = Math.floor(minutes / 60);
  if (hours >= 48) return `${Math.floor(hours / 24)} days`;
  if (hours) return `${hours} h ${minutes % 60} min`;
  return minutes ? `${minutes} min ${seconds % 60} s` : `${seconds} s`;
}

/** The time since something, which tick keeps running. */
export const elapsed = since => h("span.elapsed", { "data-since": since }, duration(now() - Date.parse(since)));

export function tick() {
  for (const element of document.querySelectorAll("[data-since]")) element.textContent = duration(now() - Date.parse(element.dataset.since));
}
