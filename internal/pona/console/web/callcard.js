// A call, large enough to read across a desk, and its path.

import { h, icon } from "./dom.js";
import { isUrgent, site } from "./site.js";
import { callKinds, callState, clock, elapsed, nodeKinds, placeName, psapName, serviceName } from "./words.js";

export function callCard(call) {
  const { place } = call, service = serviceName(call.service), number = call.callback_number ?? call.number;
  const lines = [place.spot, place.building, place.address].filter(Boolean);
  if (!lines.length) lines.push("latitude" in place ? `${place.latitude}, ${place.longitude}` : "Location unknown");
  return h("article.call", { class: isUrgent(call) ? "live" : call.ended ? "ended" : "test", "aria-label": `${callKinds[call.kind]}: ${placeName(place)}` },
    h("div.call-head",
      icon("phone"),
      h("h2", callKinds[call.kind], service && `: ${service}`),
      h("span.call-state", callState(call).text, " · ", call.ended ? ["ended ", elapsed(call.ended), " ago"] : elapsed(call.started))),
    h("div.call-body",
      h("div.call-place", lines.map(line => h("p", line))),
      h("div.call-facts",
        h("p", h("span.quiet", "Started"), h("strong", clock(call.started))),
        call.dialled && h("p", h("span.quiet", "Dialled"), h("strong", call.dialled)),
        number && h("p", h("span.quiet", call.callback_number ? "Call back on" : "Number (self-reported)"), h("strong", number)),
        h("a", { href: `#/calls/${encodeURIComponent(call.id)}` }, "Details"))),
    call.notes && h("ul.call-notes", call.notes.map(note => h("li", note))),
    callPath(call));
}

export function callPath(call) {
  const step = (kind, title, detail, attributes = {}) => h("li", attributes, h("span.stop", icon(kind)), h("strong", title), h("span.quiet", detail));
  const hopStep = hop => {
    const node = site.nodes?.get(hop.node), kind = node?.kind ?? "relay";
    const title = node ? h("a", { href: `#/nodes/${hop.node}` }, nodeKinds[kind]) : nodeKinds[kind];
    const where = node?.place.building ?? hop.node;
    return step(kind, title, `${where} · ${hop.port}${hop.verified ? "" : " · not verified"}`, { class: !hop.verified && "unverified" });
  };
  const reached = call.answered || call.state === "delivered";
  return h("ol.path", { "aria-label": "The call's path" },
    step("caller", "Caller", call.terminal),
    (call.chain ?? []).map(hopStep),
    step("psap", reached ? "Call centre" : "Call centre, no answer" + (call.ended ? "" : " yet"), call.psap && psapName(call.psap), { class: !reached && "unreached" }));
}
