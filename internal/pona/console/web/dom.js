// Building pages. A string only ever becomes a text node, and the server's policy forbids anything else.

/** h("a.card.wide", {href, onclick}, ...children). Children and attributes that are null, undefined or false are left out. */
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  const attributes = rest[0]?.constructor === Object ? rest.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (present(value)) element.setAttribute(name, value === true ? "" : value);
  }
  if (classes.length) element.classList.add(...classes);
  return fill(element, rest);
}

const present = value => value !== null && value !== undefined && value !== false;

export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter(present));
  return element;
}

const shown = new WeakMap();

/** Draws only if data has changed, so that focus, selections and screen readers are left in peace. */
export function show(element, data, draw) {
  const key = JSON.stringify(data ?? null);
  if (shown.get(element) === key) return;
  shown.set(element, key);
  const focused = element.contains(document.activeElement) && document.activeElement.getAttribute("href");
  fill(element, draw(data));
  if (focused) [...element.querySelectorAll("a")].find(a => a.getAttribute("href") === focused)?.focus({ preventScroll: true });
}

const icons = {
  check: "M5 12.5l4.5 4.5L19 7.5",
  cross: "M6 6l12 12M18 6L6 18",
  warn: "M12 5v9M12 18.5v.01",
  question: "M8.5 9a3.5 3.5 0 1 1 5.2 3c-1.1.7-1.7 1.3-1.7 2.7M12 18.5v.01",
  chevron: "M9 6l6 6-6 6",
  theme: "M12 3a9 9 0 1 0 9 9 7 7 0 0 1-9-9z",
  caller: "M12 11a4 4 0 1 0 0-8 4 4 0 0 0 0 8zM4.5 21a7.5 7.5 0 0 1 15 0",
  "access-point": "M2.5 9a14 14 0 0 1 19 0M5.5 12.5a9.5 9.5 0 0 1 13 0M8.7 16a5 5 0 0 1 6.6 0M12 19.5v.01",
  relay: "M3 8h18v8H3zM7 12v.01M11 12v.01M15 12h2",
  pona: "M4 4h16v7H4zM4 13h16v7H4zM8 7.5v.01M8 16.5v.01",
  psap: "M4 14v-2a8 8 0 0 1 16 0v2M4 13h3v5H4zM17 13h3v5h-3zM19 18c0 2-2 3-6 3",
  phone: "M5 3h4l2 5-2.5 1.5a11 11 0 0 0 6 6L16 13l5 2v4a2 2 0 0 1-2 2A16 16 0 0 1 3 5a2 2 0 0 1 2-2z",
};

export function icon(name) {
  const make = tag => document.createElementNS("http://www.w3.org/2000/svg", tag);
  const svg = make("svg"), path = make("path");
  svg.setAttribute("viewBox", "0 0 24 24");
  svg.setAttribute("aria-hidden", "true");
  path.setAttribute("d", icons[name]);
  return fill(svg, path);
}

/** A state as a shape as well as a colour. tone is good, warn, bad or unsure. */
export const mark = tone => h(`span.mark.${tone}`, icon({ good: "check", warn: "warn", bad: "cross", unsure: "question" }[tone]));

export const pill = (tone, text) => h(`span.pill.${tone}`, text);

export const notice = (tone, ...content) => h(`div.notice.${tone}`, { role: tone === "bad" ? "alert" : "status" }, content);

export const empty = (title, text) => h("div.empty", h("strong", title), text && h("p", text));

export const heading = (title, text, ...tools) => h("div.heading", h("div", h("h1", title), text && h("p.quiet", text)), tools);

/** The server's sentences mark commands with `backticks`. */
export const prose = text => text.split("`").map((part, i) => (i % 2 ? h("code", part) : part));

/** Pairs of a name and a value. Those without a value are left out. */
export const facts = pairs => h("dl.facts", pairs.filter(([, value]) => value).map(([name, value]) => [h("dt", name), h("dd", value)]));

export const row = (columns, cells) => h("tr", cells.map((cell, i) => h("td", { "data-label": columns[i] }, cell)));

export const table = (columns, body) => h("table", h("thead", h("tr", columns.map(name => h("th", { scope: "col" }, name)))), body);

/** Fills list a hundred items at a time, and returns the button that brings more. */
export function inPages(list, items, draw) {
  const more = h("button.more", { type: "button", onclick: () => extend() });
  const extend = () => {
    list.append(...items.slice(list.childElementCount, list.childElementCount + 100).map(draw));
    more.textContent = `Show more (${(items.length - list.childElementCount).toLocaleString()} left)`;
    more.hidden = list.childElementCount === items.length;
  };
  extend();
  return more;
}
