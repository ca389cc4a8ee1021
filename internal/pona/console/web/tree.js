// The tree of nodes, as WAI-ARIA's tree view. Only the rows in sight exist, so its size costs nothing.

import { fill, h, icon, mark } from "./dom.js";
import { count, health, nodeKinds, placeName } from "./words.js";

const rowHeight = 56;
/** A larger site starts with only its first level open. */
const openUpTo = 200;
const gravity = { bad: 0, warn: 1, unsure: 2, good: 3 };
const alphabet = new Intl.Collator([], { numeric: true });

/** Returns the roots, and a branch for each address. Siblings with trouble in or below them come first. */
function grow(nodes) {
  const branches = new Map(), roots = [];
  for (const node of nodes.values()) {
    branches.set(node.node, { node, name: placeName(node.place), children: [], worst: gravity[health(node).tone], below: 0, silentBelow: 0 });
  }
  for (const branch of branches.values()) {
    const parent = branches.get(branch.node.parent);
    let above = parent;
    while (above && above !== branch) above = above.parent; // old reports may form a loop
    if (parent && !above) (branch.parent = parent).children.push(branch);
    else roots.push(branch);
  }
  const settle = (siblings, level) => {
    for (const branch of siblings) {
      settle(branch.children, level + 1);
      branch.level = level;
      for (const child of branch.children) {
        branch.worst = Math.min(branch.worst, child.worst);
        branch.below += child.below + 1;
        branch.silentBelow += child.silentBelow + (child.node.health === "unreachable");
      }
    }
    siblings.sort((a, b) => a.worst - b.worst || alphabet.compare(a.name, b.name));
  };
  settle(roots, 1);
  return { roots, branches };
}

export function tree(choose) {
  const rowsElement = h("div.tree-rows");
  const element = h("div.tree", { role: "tree", tabindex: 0, "aria-label": "Nodes", onscroll: draw, onkeydown: press }, rowsElement);
  const toggled = new Map(); // by the reader, which outlasts new editions
  let nodes, roots = [], branches = new Map(), rows = [], lit = new Set(), wanted = null, selected, drawn;
  new ResizeObserver(draw).observe(element);

  const isOpen = branch => Boolean(wanted) || (toggled.get(branch.node.node) ?? (branch.level === 1 || branches.size <= openUpTo));

  function openAbove(address) {
    for (let above = branches.get(address)?.parent; above; above = above.parent) toggled.set(above.node.node, true);
  }

  function flatten() {
    const kept = new Set();
    for (const branch of wanted ? branches.values() : []) {
      if (wanted(branch.node)) for (let b = branch; b && !kept.has(b); b = b.parent) kept.add(b);
    }
    const add = all => {
      const siblings = wanted ? all.filter(branch => kept.has(branch)) : all;
      siblings.forEach((branch, i) => {
        rows.push({ branch, position: i + 1, size: siblings.length });
        if (isOpen(branch)) add(branch.children);
      });
    };
    rows = [];
    add(roots);
    rowsElement.style.height = `${rows.length * rowHeight}px`;
    drawn = null;
    draw();
  }

  const selectedRow = () => rows.findIndex(({ branch }) => branch.node.node === selected);

  function draw() {
    const first = Math.max(0, Math.floor(element.scrollTop / rowHeight) - 4), last = Math.min(rows.length, first + Math.ceil(element.clientHeight / rowHeight) + 8);
    if (drawn === `${first} ${last} ${selected}`) return;
    drawn = `${first} ${last} ${selected}`;
    const indices = Array.from({ length: Math.max(0, last - first) }, (_, i) => first + i), active = selectedRow();
    if (active >= 0 && !indices.includes(active)) indices.push(active); // a screen reader stays on it
    fill(rowsElement, indices.map(drawRow));
    if (active >= 0) element.setAttribute("aria-activedescendant", `node-${selected}`);
    else element.removeAttribute("aria-activedescendant");
  }

  function drawRow(index) {
    const { branch, position, size } = rows[index], { node } = branch, { tone, text } = health(node), calling = lit.has(node.node);
    const below = branch.below > 0 && count(branch.below, "node") + " below" + (branch.silentBelow ? `, ${branch.silentBelow.toLocaleString()} silent` : "");
    const row = h("div.tree-row", {
      role: "treeitem", id: `node-${node.node}`, class: calling && "lit", onclick: () => choose(node.node),
      "aria-level": branch.level, "aria-posinset": position, "aria-setsize": size,
      "aria-selected": String(node.node === selected), "aria-expanded": branch.below > 0 && String(isOpen(branch)),
    },
      h("span.twist", { onclick: event => { event.stopPropagation(); toggle(branch); } }, branch.below > 0 && icon("chevron")),
      h("span.stop", icon(node.kind)),
      h("span.tree-name", h("strong", branch.name), h("span.quiet", [nodeKinds[node.kind], node.node, below].filter(Boolean).join(" · "))),
      calling && h("span.pill.calling", "Call"),
      h("span.tree-health", h("span", text), mark(tone)));
    row.style.top = `${index * rowHeight}px`;
    row.style.setProperty("--level", Math.min(branch.level - 1, 8));
    return row;
  }

  function toggle(branch) {
    toggled.set(branch.node.node, !isOpen(branch));
    flatten();
  }

  function press(event) {
    const at = selectedRow(), branch = rows[at]?.branch, page = Math.floor(element.clientHeight / rowHeight);
    const go = index => rows.length && choose(rows[Math.max(0, Math.min(rows.length - 1, index))].branch.node.node);
    const action = {
      ArrowDown: () => go(at + 1),
      ArrowUp: () => go(at - 1),
      PageDown: () => go(at + page),
      PageUp: () => go(at - page),
      Home: () => go(0),
      End: () => go(Infinity),
      ArrowRight: () => branch?.below && (isOpen(branch) ? go(at + 1) : toggle(branch)),
      ArrowLeft: () => (branch?.below && isOpen(branch) && !wanted ? toggle(branch) : branch?.parent && choose(branch.parent.node.node)),
      Enter: () => branch?.below && toggle(branch),
    }[event.key];
    if (!action || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    action();
  }

  function reveal() {
    if (selectedRow() < 0) {
      openAbove(selected);
      flatten();
    }
    const top = selectedRow() * rowHeight;
    if (top >= 0) element.scrollTop = Math.max(top + rowHeight - element.clientHeight, Math.min(element.scrollTop, top));
    draw();
  }

  return {
    element,
    update(newNodes, newLit) {
      if (newNodes === nodes && [...newLit].join() === [...lit].join()) return;
      const first = !nodes;
      if (newNodes !== nodes) ({ roots, branches } = grow(newNodes));
      for (const address of newLit) if (!lit.has(address)) openAbove(address);
      [nodes, lit] = [newNodes, newLit];
      flatten();
      if (first) reveal();
    },
    select(address) {
      selected = address;
      reveal();
    },
    /** Keeps the nodes that pass a test, and those above them. Null keeps all. */
    filter(test) {
      wanted = test;
      element.scrollTop = 0;
      flatten();
    },
  };
}
