// The map, and its key.

import { boundaryColours, chart } from "./chart.js";
import { fill, h, heading, inPages, mark } from "./dom.js";
import { site } from "./site.js";
import { count, serviceName } from "./words.js";

export function mapPage() {
  const map = chart(), areas = h("div"), unplaced = h("p.quiet");
  let boundaries, nodes;

  function drawArea(boundary, index) {
    const swatch = h("span.swatch");
    swatch.style.color = `var(--area-${index % boundaryColours})`;
    return h("li", h("button", { onclick: () => map.showBoundary(index) }, swatch,
      h("span", h("strong", boundary.name ?? "No name"), h("span.quiet", [serviceName(boundary.service), boundary.uri].filter(Boolean).join(" · ")))));
  }

  function update() {
    map.update();
    if (site.boundaries && site.boundaries !== boundaries) {
      boundaries = site.boundaries;
      const list = h("ul.areas"), all = boundaries.boundaries;
      fill(areas, list, inPages(list, [...all.entries()], ([index, boundary]) => drawArea(boundary, index)),
        !all.length && h("p.quiet", "None is set. Name GeoJSON files in ", h("code", "routing.boundaries"), "."),
        boundaries.omitted > 0 && h("p.quiet", `Left out, to keep the map quick: ${count(boundaries.omitted, "boundary", "boundaries")} further away.`));
    }
    if (site.nodes && site.nodes !== nodes) {
      nodes = site.nodes;
      const without = [...nodes.values()].filter(node => !("latitude" in node.place)).length;
      fill(unplaced, without > 0 && `Not shown, because the position is unknown: ${count(without, "node")}.`);
    }
  }

  const key = [["good", "All answering"], ["warn", "One needs attention"], ["bad", "One does not answer"], ["unsure", "One is not known"]];
  const element = h("div",
    heading("Map", "Where the nodes are, and which call centre serves each."),
    h("div.columns.wide", h("section.card.flush", map.element),
      h("section.card", h("h2", "Call centre boundaries"), areas,
        h("h2", "Nodes"), h("p.quiet", "A circle counts the nodes at one spot."), h("ul.key", key.map(([tone, text]) => h("li", mark(tone), text))), unplaced)));
  return { element, update };
}
