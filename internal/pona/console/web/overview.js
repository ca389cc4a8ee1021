// The front page: can everybody here reach help right now?

import { callCard } from "./callcard.js";
import { chart } from "./chart.js";
import { h, mark, pill, prose, show } from "./dom.js";
import { currentCalls, isUrgent, now, site } from "./site.js";
import { answers, callKinds, callState, clock, count, date, elapsed, placeName, psapName } from "./words.js";

/** A call stays on the wall this long after it ends, for those who are on their way. */
const lingers = 5 * 60_000;

export function overviewPage() {
  const calls = h("div.calls"), verdict = h("div"), ended = h("div.calls.past");
  const figures = h("div.figures"), reasons = h("div"), recent = h("div"), map = chart({ small: true });
  const element = h("div.overview", h("h1.unseen", "Overview"), calls, verdict, ended, figures,
    h("div.columns",
      h("div.stack",
        h("section.card", h("h2", "Why, and what to do"), reasons),
        h("section.card", h("h2", h("a", { href: "#/calls" }, "Latest calls")), recent)),
      h("section.card.flush", h("h2", h("a", { href: "#/map" }, "The site")), map.element)));
  let announced;

  function update() {
    const { overview } = site;
    show(verdict, verdictOf(site), drawVerdict);
    if (!overview) return;
    const cards = currentCalls().filter(prominent), names = [site.nodes?.size, overview.routes.map(route => psapName(route.uri))];
    const newest = cards.find(isUrgent)?.id;
    if (newest && newest !== announced) scrollTo(0, 0); // wherever the page was left
    announced = newest;
    show(calls, [cards, overview.counts.calls, names], () => [
      cards.map(callCard),
      overview.counts.calls > overview.calls.length && h("a", { href: "#/calls" }, `and ${count(overview.counts.calls - overview.calls.length, "more call")}`),
    ]);
    show(ended, currentCalls().filter(lingering).slice(0, 2), all => all.map(callCard));
    show(figures, [overview.counts, overview.routes, site.alerts?.[0]?.headline, names], () => drawFigures(overview));
    show(reasons, overview.reasons, drawReasons);
    show(recent, site.calls?.slice(0, 5), drawRecent);
    map.update();
  }
  return { element, update };
}

const prominent = call => !call.ended || isUrgent(call);

const lingering = call => !prominent(call) && call.kind !== "test" && now() - Date.parse(call.ended) < lingers;

function verdictOf({ overview, lost }) {
  if (lost) return { tone: "unsure", text: "Not known: no contact with the PONA." };
  if (!overview) return answers.unknown;
  const [reason] = overview.reasons, places = reason?.subjects?.filter(subject => subject.node) ?? [];
  return {
    ...answers[overview.answer],
    why: reason?.text ?? `Every relay passes its health check, and a call centre answers.${overview.editions.findings ? " The audit finds nothing." : ""}`,
    where: reason?.answer === "not-everybody" && places.slice(0, 3).map(place => place.text).join("; ") + (places.length > 3 ? "; and more" : ""),
  };
}

const drawVerdict = ({ tone, text, why, where }) => h(`section.verdict.${tone}`, mark(tone),
  h("div", h("h2", "Can everybody here reach help right now?"), h("p.answer", text), where && h("p.where", where), why && h("p", why)));

function drawFigures({ counts, routes, editions }) {
  const figure = (href, tone, title, value, detail) => h(href ? "a.card.figure" : "div.card.figure", { href },
    h("span.quiet", title), h("strong", mark(tone), value), h("span.quiet", detail));
  const share = (part, whole) => `${part.toLocaleString()} of ${whole.toLocaleString()}`;
  const working = routes.filter(route => route.reached && !route.problem), failing = routes.filter(route => route.problem);
  return [
    figure("#/nodes", counts.unreachable ? "bad" : counts.answering < counts.relays ? "unsure" : "good", "Relays answering", share(counts.answering, counts.relays),
      counts.unreachable ? `${count(counts.unreachable, "relay")} silent` : "Each is checked continuously"),
    figure(null, failing.length ? (working.length ? "warn" : "bad") : working.length ? "good" : "unsure", "Call centre routes answering", share(working.length, routes.length),
      (failing.length ? "Down: " : "") + (failing.length ? failing : routes).map(route => psapName(route.uri)).join(", ")),
    editions.findings
      ? figure("#/audit", counts.findings ? "warn" : "good", "Location findings", counts.findings.toLocaleString(), counts.findings ? "Fix them before anybody calls" : "No location has a problem")
      : figure("#/audit", "unsure", "Location findings", "…", "The audit is running"),
    figure("#/alerts", counts.alerts ? "warn" : "good", "Public alerts", counts.alerts.toLocaleString(), counts.alerts ? site.alerts?.[0]?.headline : "None is active"),
  ];
}

function drawReasons(reasons) {
  if (!reasons.length) return h("p.quiet", "Nothing needs doing. If anything fails, it will be named here.");
  const subject = ({ text, node, since }) => h("li", node ? h("a", { href: `#/nodes/${node}` }, text) : prose(text), since && h("span.quiet", " silent for ", elapsed(since)));
  return h("ul.reasons", reasons.map(reason => h("li", mark(answers[reason.answer].tone), h("div",
    h("strong", reason.text),
    reason.subjects && h("ul", reason.subjects.map(subject), reason.unlisted && h("li.quiet", `and ${reason.unlisted.toLocaleString()} more`)),
    h("p.advice", prose(reason.advice))))));
}

function drawRecent(calls) {
  if (!calls?.length) return calls && h("p.quiet", "There is no call on record.");
  const today = call => new Date(call.started).toDateString() === new Date(now()).toDateString();
  return h("ul.recent", calls.map(call => h("li",
    h("div", h("a", { href: `#/calls/${encodeURIComponent(call.id)}` }, placeName(call.place)), h("p.quiet", `${callKinds[call.kind]} · ${(today(call) ? clock : date)(call.started)}`)),
    pill(callState(call).tone, callState(call).text))));
}
