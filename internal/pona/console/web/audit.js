// The audit's findings, by kind.

import { empty, fill, h, heading, inPages, mark, prose } from "./dom.js";
import { site } from "./site.js";
import { placeName } from "./words.js";

export function auditPage() {
  const body = h("div.stack", empty("The audit is running")), search = h("input", { type: "search", placeholder: "Find", "aria-label": "Find among the findings", oninput: draw });
  let audit, named;

  function draw() {
    if (!audit) return;
    const words = search.value.toLowerCase().split(/\s+/).filter(Boolean);
    const matches = finding => words.every(word => `${whereIs(finding) ?? ""} ${finding.subject} ${finding.detail}`.toLowerCase().includes(word));
    const groups = audit.kinds.map(kind => [kind, kind.findings.filter(matches)]).filter(([, findings]) => findings.length);
    fill(body, groups.map(([kind, findings]) => drawKind(kind, findings)),
      !groups.length && h("div.card", audit.total ? empty("No finding has those words") : empty("No findings", "Every node and every imported location has been checked.")));
  }

  function update() {
    if (site.findings === audit && Boolean(site.nodes) === named) return;
    [audit, named] = [site.findings, Boolean(site.nodes)];
    draw();
  }
  return { element: h("div", heading("Audit", "Missing, conflicting and invalid locations. Fix them before a call depends on them.", search), body), update };
}

const nodeOf = finding => site.nodes?.get(finding.subject.match(/^node (\S+)/)?.[1]);

const whereIs = finding => nodeOf(finding) && placeName(nodeOf(finding).place);

function drawKind(kind, findings) {
  const list = h("ul.findings"), unlisted = kind.total - kind.findings.length;
  const drawFinding = finding => h("li",
    nodeOf(finding) ? h("div", h("a", { href: `#/nodes/${nodeOf(finding).node}` }, whereIs(finding)), h("p.quiet", finding.subject)) : h("strong", finding.subject),
    h("p", prose(finding.detail)));
  return h("section.card",
    h("h2", mark("warn"), kind.title, h("span.quiet", kind.total.toLocaleString())),
    kind.advice && h("p.advice", prose(kind.advice)),
    list, inPages(list, findings, drawFinding),
    unlisted > 0 && h("p.quiet", prose(`${unlisted.toLocaleString()} more are not listed here: run \`pona audit\`.`)));
}
