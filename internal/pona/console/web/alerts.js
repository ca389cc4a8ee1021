// The public alerts that the PONA is sending to the site's devices.

import { empty, facts, h, heading, notice, pill, show } from "./dom.js";
import { site } from "./site.js";
import { date } from "./words.js";

export function alertsPage() {
  const body = h("div.stack");
  const draw = alerts => alerts && (alerts.length ? alerts.map(drawAlert) : h("div.card", empty("No alert is active", "Alerts come from feeds, over HTTP, and from the command pona alerts.")));
  return {
    element: h("div", heading("Public alerts", "Warnings that go to the devices in their area."), body),
    update: () => show(body, site.alerts, draw),
  };
}

function drawAlert(alert) {
  const tone = alert.state === "pending" ? "unsure" : ["Extreme", "Severe"].includes(alert.severity) ? "bad" : "warn";
  return h(`article.card.alert.${tone}`,
    h("div.heading", h("h2", alert.headline), pill(tone, alert.state === "pending" ? "Not yet active" : alert.severity || "Active")),
    alert.instruction && notice("plain", h("strong", "What to do: "), alert.instruction),
    alert.description && h("p.text", alert.description),
    facts([["Area", alert.area], ["From", date(alert.effective)], ["Until", date(alert.expires)], ["Sender", alert.sender_name ?? alert.sender], ["Identifier", h("code", alert.identifier)]]));
}
