// The history of calls, and one call in full.

import { get } from "./api.js";
import { callCard } from "./callcard.js";
import { empty, facts, h, heading, notice, pill, row, show, table } from "./dom.js";
import { site } from "./site.js";
import { callKinds, callState, date, duration, placeName, psapName, sentence, serviceName } from "./words.js";

const columns = ["Started", "Location", "Kind", "Call centre", "Length", "Outcome"];
const linkTo = (id, text) => h("a", { href: `#/calls/${encodeURIComponent(id)}` }, text);

export const callsPage = id => (id ? detailPage(id) : historyPage());

function historyPage() {
  const kind = h("select", { onchange: restart }, h("option", { value: "" }, "All"), Object.entries(callKinds).map(([value, text]) => h("option", { value }, text)));
  const until = h("input", { type: "date", onchange: restart });
  const body = h("div"), more = h("button.more", { hidden: true, onclick: () => load(next) }, "Show older calls");
  const calls = new Map();
  let next, edition, query = new URLSearchParams();

  function restart() {
    query = new URLSearchParams({ kind: kind.value });
    if (until.value) query.set("until", new Date(`${until.value}T23:59:59.999`).toISOString());
    calls.clear();
    load();
  }

  /** Without before it fetches the latest page, and keeps the older ones. */
  async function load(before = "") {
    const asked = query;
    try {
      const page = await get(`calls?${query}&before=${before}`);
      if (asked !== query) return;
      if (!before && !page.calls.some(call => calls.has(call.id))) calls.clear(); // or there could be a gap
      if (before || !calls.size) next = page.next;
      for (const call of page.calls) calls.set(call.id, call);
      more.hidden = !next;
      show(body, [...calls.values()].sort((a, b) => Date.parse(b.started) - Date.parse(a.started)), drawHistory);
    } catch (error) {
      show(body, error.message, text => notice("bad", sentence(text)));
    }
  }

  function update() {
    if (site.calls === edition || !site.calls) return;
    edition = site.calls;
    load();
  }
  const tools = h("div.filters", h("label", "Kind", kind), h("label", "Up to", until));
  return { element: h("div", heading("Calls", "Every call that this PONA has a record of, newest first.", tools), h("section.card.flush", body, more)), update };
}

function drawHistory(calls) {
  if (!calls.length) return empty("No such call is on record");
  return table(columns, h("tbody", calls.map(call => row(columns, [
    linkTo(call.id, date(call.started)),
    h("strong", placeName(call.place)),
    [callKinds[call.kind], serviceName(call.service)].filter(Boolean).join(": "),
    call.psap && psapName(call.psap),
    call.ended && duration(Date.parse(call.ended) - Date.parse(call.started)),
    pill(callState(call).tone, callState(call).text),
  ]))));
}

function detailPage(id) {
  const body = h("div.stack");
  let edition, call;

  async function update() {
    if (site.calls !== edition && site.calls) {
      edition = site.calls;
      call = await get(`calls/${encodeURIComponent(id)}`).catch(error => ({ problem: error.message }));
    }
    if (call) show(body, [call, site.nodes?.size, Boolean(site.boundaries)], () => (call.problem ? notice("bad", sentence(call.problem)) : drawCall(call)));
  }
  return { element: h("div", heading("A call's record", null, h("a", { href: "#/calls" }, "All calls")), body), update };
}

function drawCall(call) {
  const after = (time, since = call.started) => `after ${((Date.parse(time) - Date.parse(since)) / 1000).toFixed(2)} s`;
  const audio = packets => packets && `${packets.received.toLocaleString()} packets, ${packets.lost.toLocaleString()} lost`;
  const attempt = ({ uri, started, ended, problem }) => h("li", h("code", uri), h("p.quiet", `${problem ?? "Took the call"}, ${after(ended, started)}`));
  const card = callCard(call);
  card.querySelector(".call-facts a").remove();
  return [card, h("div.columns.even",
    h("section.card", h("h2", "What happened"), facts([
      ["Started", date(call.started)],
      ["Rang", call.rang && after(call.rang)],
      ["Answered", call.answered && after(call.answered)],
      ["Ended", call.ended && `${date(call.ended)} (${call.outcome})`],
      ["Service", h("code", call.service)],
      ["Device", h("code", call.terminal)],
      ["Caller's number, unverified", call.number],
      ["Callback number", call.callback_number],
      ["Audio from the caller", audio(call.from_caller)],
      ["Audio from the centre", audio(call.from_psap)],
      ["Moves", call.moves],
      ["Resumed after a restart", call.pick_ups],
      ["Answers", call.follows && linkTo(call.follows, "an earlier call")],
      ["Called back", call.callbacks?.map((id, i) => h("p", linkTo(id, `Callback ${i + 1}`)))],
      ["Record", h("code", call.id)],
    ])),
    h("section.card",
      h("h2", "Why this location"), h("ol.steps", call.why?.map(step => h("li", step))),
      call.routes && [h("h2", "Routes tried"), h("ol.steps", call.routes.map(attempt))]))];
}
