// The nodes: their tree, and one of them in full.

import { get } from "./api.js";
import { empty, facts, h, heading, notice, pill, prose, show } from "./dom.js";
import { lit, site } from "./site.js";
import { tree } from "./tree.js";
import { count, date, health, nodeKinds, placeName, psapName, sentence } from "./words.js";

export function nodesPage(selected) {
  const detail = h("section.card.detail", { "aria-label": "The selected node" }), tally = h("span.quiet", { role: "status" });
  const search = h("input", { type: "search", placeholder: "Building, room or MAC", "aria-label": "Find nodes", oninput: filter });
  const troubled = h("input", { type: "checkbox", onchange: filter });
  const view = tree(address => {
    history.replaceState(null, "", `#/nodes/${address}`);
    select(address);
  });
  let nodes, wanted, asking = false;

  function filter() {
    const words = search.value.toLowerCase().split(/\s+/).filter(Boolean);
    const text = ({ node, kind, place }) => `${node} ${nodeKinds[kind]} ${place.address ?? ""} ${placeName(place)}`.toLowerCase();
    const matches = node => (!troubled.checked || health(node).tone !== "good") && words.every(word => text(node).includes(word));
    wanted = words.length || troubled.checked ? matches : null;
    view.filter(wanted);
    showTally();
  }

  function showTally() {
    if (nodes) show(tally, (wanted ? `${[...nodes.values()].filter(wanted).length.toLocaleString()} of ` : "") + count(nodes.size, "node"), text => text);
  }

  /** One request at a time, so that a held arrow key does not queue hundreds. */
  async function showDetail() {
    const address = selected, edition = nodes;
    if (!address) return show(detail, null, () => empty("Choose a node", "Its ports will be shown here, with the location and the call centre that a caller on each would get."));
    if (asking) return;
    asking = true;
    const node = await get(`nodes/${encodeURIComponent(address)}`).catch(error => ({ problem: error.message }));
    asking = false;
    if (address !== selected || edition !== nodes) return showDetail();
    show(detail, node, () => (node.problem ? notice("bad", sentence(node.problem)) : drawNode(node)));
  }

  function select(address) {
    view.select((selected = address));
    showDetail();
  }

  function update() {
    if (!site.nodes) return;
    view.update(site.nodes, lit());
    if (nodes === site.nodes) return;
    nodes = site.nodes;
    showTally();
    showDetail();
  }

  view.select(selected);
  const element = h("div",
    heading("Nodes", "Every enrolled relay, under the node that is its uplink."),
    h("div.columns", h("section.card.flush", h("div.toolbar", search, h("label.check", troubled, "Only trouble"), tally), view.element), detail));
  return { element, update, select };
}

function drawNode(node) {
  const { place } = node, { tone, text } = health(node), parent = site.nodes?.get(node.parent);
  const port = ({ name, medium, place, routes }) => h("li",
    h("div", h("code", name), " ", h("span.quiet", medium)), h("div", placeName(place)), routes?.length > 0 && h("div.quiet", `Calls go to ${psapName(routes[0])}`));
  return [
    h("div.heading", h("h2", placeName(place)), pill(tone, text)),
    node.findings?.map(finding => notice("warn", `${finding.subject}: `, prose(finding.detail))),
    facts([
      [nodeKinds[node.kind], h("code", node.node)],
      ["Last answered", node.since && date(node.since)],
      ["Address", place.address],
      ["Position", "latitude" in place && `${place.latitude.toFixed(5)}, ${place.longitude.toFixed(5)}`],
      ["Connected to", node.parent && [h("a", { href: `#/nodes/${node.parent}` }, parent ? placeName(parent.place) : node.parent), `, port ${node.parent_port}`]],
    ]),
    h("h3", "The location of a caller on each port"),
    h("ul.ports", node.ports.map(port)),
  ];
}
