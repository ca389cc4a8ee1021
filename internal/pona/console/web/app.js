// Signing in, the frame around every page, and choosing the page.

import { alertsPage } from "./alerts.js";
import { forgetKey, get, hasKey, signIn } from "./api.js";
import { auditPage } from "./audit.js";
import { callsPage } from "./calls.js";
import { fill, h, icon, mark, show } from "./dom.js";
import { importPage } from "./import.js";
import { mapPage } from "./map.js";
import { nodesPage } from "./nodes.js";
import { overviewPage } from "./overview.js";
import { currentCalls, follow, isUrgent, site } from "./site.js";
import { answers, callKinds, clock, count, elapsed, placeName, sentence, tick } from "./words.js";

/** Each takes what follows its name in the address, and returns {element, update}, and perhaps {select} to take another in place. */
const pages = new Map([
  ["", overviewPage], ["nodes", nodesPage], ["map", mapPage], ["audit", auditPage], ["calls", callsPage], ["alerts", alertsPage], ["import", importPage],
]);
const byId = id => document.getElementById(id);
const main = document.querySelector("main");
let page, pageName;

function navigate() {
  const [, name = "", argument] = location.hash.split("/");
  if (name === pageName && page.select) return page.select(argument);
  const first = !page;
  pageName = pages.has(name) ? name : "";
  page = pages.get(pageName)(argument);
  fill(main, page.element);
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.hash === `#/${pageName}` ? "page" : null;
  update();
  if (!first) main.focus({ preventScroll: true });
  scrollTo(0, 0);
}

/** The warning comes first, so that a fault in drawing anything else cannot hide it. */
function update() {
  showContact();
  if (site.overview) showOverview(site.overview);
  tick();
  page.update();
}

function showContact() {
  const { lost, overview, heard } = site;
  document.body.classList.toggle("lost", Boolean(lost));
  byId("pulse").textContent = lost ? "No contact" : overview ? `Live ${clock(overview.time)}` : "Connecting";
  show(byId("lost"), Boolean(lost), () => lost && [
    h("strong", "No contact with the PONA"),
    h("p", "Emergency calls may not be getting through, and this screen will not show them. Tell whoever runs the network now."),
    h("p.quiet", overview && `Everything below is as it was at ${clock(heard)}. `, "Trying again every second. ", h("span", { id: "why-lost", "aria-hidden": "true" })),
  ]);
  if (lost) {
    byId("why-lost").textContent = `Last attempt: ${lost}.`;
    document.title = "NO CONTACT · Emergency calling";
  }
}

function showOverview({ answer, counts, place }) {
  const real = currentCalls().filter(isUrgent), { tone, text } = answers[answer];
  const news = real.length ? `${callKinds[real[0].kind]}: ${placeName(real[0].place)}` : text;
  if (!site.lost) document.title = `${news} · Emergency calling`;
  show(byId("announcer"), news, () => (real.length ? news : `Can everybody reach help? ${news}`));
  show(byId("site"), place.address, address => address);
  const badge = (id, n, meaning) => show(byId(id), n, () => n > 0 && [n.toLocaleString(), h("span.unseen", ` ${meaning}`)]);
  badge("badge-nodes", counts.unreachable, "not answering");
  badge("badge-audit", counts.findings, "to fix");
  badge("badge-alerts", counts.alerts, "active");

  // What the front page says loudly follows the reader to the others, and a failure stays in sight above many calls.
  const elsewhere = pageName !== "", failing = tone === "bad" && (elsewhere || real.length > 1);
  show(byId("strip"), [elsewhere && real.map(call => [call.id, call.place]), failing && text], () => [
    elsewhere && real.length > 0 && h("a", { href: "#/" }, icon("phone"), h("strong", news), elapsed(real[0].started), real.length > 1 && `and ${count(real.length - 1, "other")}`),
    failing && h("a", { href: "#/" }, mark(tone), "Can everybody reach help?", h("strong", text)),
  ]);
}

function setUpTheme() {
  const root = document.documentElement, dark = matchMedia("(prefers-color-scheme: dark)");
  const apply = () => {
    root.dataset.theme = localStorage.getItem("emsvc-theme") ?? (dark.matches ? "dark" : "light");
    page?.update();
  };
  dark.addEventListener("change", apply);
  fill(byId("theme"), icon("theme")).addEventListener("click", () => {
    localStorage.setItem("emsvc-theme", root.dataset.theme === "dark" ? "light" : "dark");
    apply();
  });
  apply();
}

/** Resolves once the PONA has taken a key. */
function askForKey() {
  const form = byId("sign-in");
  form.hidden = false;
  byId("insecure").hidden = isSecureContext;
  byId("sign-in-problem").textContent = sessionStorage.getItem("emsvc-farewell");
  sessionStorage.removeItem("emsvc-farewell");
  byId("key").focus();
  return new Promise(resolve => form.addEventListener("submit", async event => {
    event.preventDefault();
    try {
      await signIn(byId("key").value.trim(), byId("remember").checked);
      form.remove();
      resolve();
    } catch (error) {
      byId("sign-in-problem").textContent = sentence(error.message);
    }
  }));
}

/** Loading the page afresh leaves nothing personal in it. */
function signOut(farewell) {
  forgetKey();
  sessionStorage.setItem("emsvc-farewell", farewell);
  location.reload();
}

async function loadSession() {
  site.session = await get("session");
  fill(byId("sign-out"), "Sign out", h("span.who", ` ${site.session.name}`));
}

setUpTheme();
if (!hasKey()) await askForKey();
byId("console").hidden = false;
byId("skip").addEventListener("click", () => main.focus());
fill(byId("sign-out"), "Sign out").addEventListener("click", () => signOut(""));
addEventListener("hashchange", navigate);
navigate();

let asking = false;
await follow(() => {
  if (site.lost) asking = false; // a PONA that comes back may have other settings
  else if (site.overview && !asking) {
    asking = true;
    loadSession().then(update, () => (asking = false));
  }
  update();
});
signOut("This screen is no longer watching for emergency calls: its key has been revoked.");
