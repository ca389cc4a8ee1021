// The map itself: a canvas in Web Mercator, on which the world is a unit square.

import { h } from "./dom.js";
import { site } from "./site.js";
import { count, health, placeName, serviceName } from "./words.js";

const equator = 40_075_017; // metres
const tileSize = 256, maxTiles = 256, deepestTiles = 19;
const minScale = tileSize, maxScale = tileSize * 2 ** 22;
/** Nodes that are fewer pixels apart are drawn as one. */
const spacing = 44;
const gravestFirst = ["bad", "warn", "unsure", "good"];

export const boundaryColours = 6;

function project(longitude, latitude) {
  const sine = Math.sin((Math.max(-85, Math.min(85, latitude)) * Math.PI) / 180);
  return { x: longitude / 360 + 0.5, y: 0.5 - Math.log((1 + sine) / (1 - sine)) / (4 * Math.PI) };
}

const pointOf = place => (place && "latitude" in place ? project(place.longitude, place.latitude) : null);

function boxOf(points) {
  const box = { left: Infinity, right: -Infinity, top: Infinity, bottom: -Infinity };
  for (const { x, y } of points) {
    [box.left, box.right, box.top, box.bottom] = [Math.min(box.left, x), Math.max(box.right, x), Math.min(box.top, y), Math.max(box.bottom, y)];
  }
  return box;
}

/** Leaves out what is over 100 km from the middle one: a swapped coordinate would shrink the site to a dot. */
function bulkOf(points) {
  const median = axis => points.map(point => point[axis]).sort((a, b) => a - b)[points.length >> 1];
  const x = median("x"), y = median("y"), near = points.filter(point => Math.hypot(point.x - x, point.y - y) < 100_000 / equator);
  return near.length > points.length * 0.75 ? near : points;
}

/** A small chart only shows. A full one can be moved, and leads to its nodes. */
export function chart({ small = false } = {}) {
  const canvas = h("canvas", { role: small ? "img" : "application", tabindex: !small && 0 }), credit = h("span.credit");
  const button = (label, text, onclick) => h("button", { "aria-label": label, onclick }, text);
  const element = h("div.chart", { class: small && "small" }, canvas, credit,
    !small && h("div.chart-tools", button("Zoom in", "+", () => zoom(2)), button("Zoom out", "−", () => zoom(0.5)), button("Show the whole site", "⌂", fitSite)));
  const pen = canvas.getContext("2d"), tiles = new Map(), view = { x: 0.5, y: 0.5, scale: minScale };
  let nodes, boundaries, points = new Map(), shapes = [], clusters = [], seen, moved = false, pending = false, width = 0, height = 0, colour;

  const screen = ({ x, y }) => ({ x: (x - view.x) * view.scale + width / 2, y: (y - view.y) * view.scale + height / 2 });
  const inSight = ({ x, y }) => x > -spacing && y > -spacing && x < width + spacing && y < height + spacing;

  function redraw() {
    if (!pending) requestAnimationFrame(draw);
    pending = true;
  }

  function fit(all) {
    if (!all.length || !width) return redraw();
    const { left, right, top, bottom } = boxOf(all), least = 150 / equator;
    const scale = Math.min((width * 0.7) / Math.max(right - left, least), (height * 0.66) / Math.max(bottom - top, least));
    Object.assign(view, { x: (left + right) / 2, y: (top + bottom) / 2, scale: Math.max(minScale, Math.min(maxScale, scale)) });
    redraw();
  }

  function fitSite() {
    moved = false;
    fit(points.size ? bulkOf([...points.values()]) : shapes.flatMap(shape => shape.rings.flat()));
  }

  function pan(right, down) {
    view.x += right / view.scale;
    view.y += down / view.scale;
    moved = true;
    redraw();
  }

  /** The point at x, y stays where it is. */
  function zoom(factor, x = width / 2, y = height / 2) {
    pan(x - width / 2, y - height / 2);
    view.scale = Math.max(minScale, Math.min(maxScale, view.scale * factor));
    pan(width / 2 - x, height / 2 - y);
  }

  function draw() {
    pending = false;
    const style = getComputedStyle(element), colours = {};
    colour = name => (colours[name] ??= style.getPropertyValue(`--${name}`));
    [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
    pen.scale(devicePixelRatio, devicePixelRatio);
    Object.assign(pen, { font: `600 13px ${style.fontFamily}`, textAlign: "center", textBaseline: "middle", lineJoin: "round", lineCap: "round" });
    if (!points.size && !shapes.length) return label(nodes ? "No node has a latitude and a longitude." : "", width / 2, height / 2, colour("quiet"));
    if (site.session?.tiles) drawTiles(site.session.tiles);
    shapes.forEach(drawShape);
    const clusterOf = gather();
    drawLinks(clusterOf);
    drawCalls(clusterOf);
    clusters.forEach(drawCluster);
    const taken = clusters.map(({ x, y }) => ({ x, y, half: 20 }));
    for (const cluster of clusters.length <= 60 ? clusters : []) label(cluster.name, cluster.x, cluster.y + 28, colour("ink"), taken);
    for (const shape of shapes.slice(0, 60)) labelShape(shape, taken);
    drawScale();
  }

  function drawTiles(template) {
    const z = Math.min(deepestTiles, Math.round(Math.log2(view.scale / tileSize))), across = 2 ** z, size = view.scale / across, origin = screen({ x: 0, y: 0 });
    for (let y = Math.max(0, Math.floor(-origin.y / size)); y < across && origin.y + y * size < height; y++) {
      for (let x = Math.max(0, Math.floor(-origin.x / size)); x < across && origin.x + x * size < width; x++) {
        const src = template.replace("{z}", z).replace("{x}", x).replace("{y}", y);
        if (!tiles.has(src)) tiles.set(src, h("img", { src, onload: redraw }));
        if (tiles.get(src).naturalWidth) pen.drawImage(tiles.get(src), origin.x + x * size, origin.y + y * size, size + 0.5, size + 0.5);
        if (tiles.size > maxTiles) tiles.delete(tiles.keys().next().value);
      }
    }
    Object.assign(pen, { fillStyle: colour("ground"), globalAlpha: 0.45 }); // so that the nodes stand out
    pen.fillRect(0, 0, width, height);
    pen.globalAlpha = 1;
  }

  function drawShape(shape) {
    const from = screen({ x: shape.box.left, y: shape.box.top }), to = screen({ x: shape.box.right, y: shape.box.bottom });
    shape.path = null;
    if (to.x < 0 || to.y < 0 || from.x > width || from.y > height) return;
    shape.path = new Path2D();
    for (const ring of shape.rings) {
      let last;
      for (const point of ring) {
        const at = screen(point);
        if (!last) shape.path.moveTo((last = at).x, at.y);
        else if (Math.abs(at.x - last.x) + Math.abs(at.y - last.y) >= 1) shape.path.lineTo((last = at).x, at.y);
      }
      shape.path.closePath();
    }
    Object.assign(pen, { fillStyle: colour(shape.colour), strokeStyle: colour(shape.colour), lineWidth: 1.5, globalAlpha: 0.1 });
    pen.fill(shape.path, "evenodd");
    pen.globalAlpha = 0.8;
    pen.stroke(shape.path);
    pen.globalAlpha = 1;
  }

  /** At the first spot of a coarse grid where the whole name lies inside the boundary. */
  function labelShape({ path, name, colour: own }, taken) {
    const half = pen.measureText(name).width / 2 + 12;
    const inside = (x, y) => pen.isPointInPath(path, x * devicePixelRatio, y * devicePixelRatio, "evenodd");
    for (let y = 22; path && y < height - 40; y += height / 8) {
      for (let x = half; x < width - half - (small ? 0 : 48); x += width / 12) {
        if (inside(x - half + 4, y - 10) && inside(x + half - 4, y - 10) && inside(x, y + 10) && label(name, x, y, colour(own), taken)) return;
      }
    }
  }

  /** Returns the cluster of each node that has a position. A node joins a cluster that is near, or starts one where it is. */
  function gather() {
    const grid = new Map(), clusterOf = new Map(), all = [], column = 2 ** 26, step = spacing / view.scale;
    const around = [0, -1, 1, -column, column, -column - 1, -column + 1, column - 1, column + 1];
    for (const [address, point] of points) {
      const key = Math.floor(point.x / step) * column + Math.floor(point.y / step);
      const near = other => other && Math.abs(other.members[0].x - point.x) < step && Math.abs(other.members[0].y - point.y) < step;
      const offset = around.find(offset => near(grid.get(key + offset)));
      if (offset === undefined) {
        all.push({ ...screen(point), members: [], gravest: Infinity, name: point.name, links: new Set() });
        grid.set(key, all.at(-1));
      }
      const cluster = grid.get(key + (offset ?? 0));
      cluster.members.push(point);
      cluster.gravest = Math.min(cluster.gravest, point.gravity);
      if (cluster.name !== point.name) cluster.name = "";
      clusterOf.set(address, cluster);
    }
    clusters = all.filter(inSight);
    return clusterOf;
  }

  function drawLinks(clusterOf) {
    for (const [address, cluster] of clusterOf) {
      const above = clusterOf.get(nodes.get(address).parent);
      if (above && above !== cluster && inSight(cluster)) cluster.links.add(above);
    }
    Object.assign(pen, { strokeStyle: colour("quiet"), lineWidth: 1.5, globalAlpha: clusters.length > 60 ? 0.15 : 0.55 });
    for (const cluster of clusters) for (const above of cluster.links) line([cluster, above]);
    pen.globalAlpha = 1;
  }

  function drawCalls(clusterOf) {
    for (const call of site.overview?.calls ?? []) {
      const own = pointOf(call.place), stops = [own && screen(own), ...(call.chain ?? []).map(hop => clusterOf.get(hop.node))].filter(Boolean);
      const tone = colour(call.kind === "test" ? "accent" : "bad");
      Object.assign(pen, { strokeStyle: tone, lineWidth: 5 });
      line(stops);
      pen.globalAlpha = 0.25;
      for (const radius of stops.length ? [36, 24] : []) disc(stops[0], radius, tone);
      pen.globalAlpha = 1;
      if (stops.length) disc(stops[0], 7, tone);
    }
  }

  function drawCluster(cluster) {
    const size = cluster.members.length, radius = 11 + 2 * String(size).length, tone = gravestFirst[cluster.gravest];
    disc(cluster, radius + 2.5, colour("card"));
    disc(cluster, radius, colour(tone === "warn" ? "amber" : tone));
    pen.fillStyle = colour(tone === "warn" ? "on-amber" : "card");
    pen.fillText(size, cluster.x, cluster.y + 1);
    if (tone === "good") return;
    const corner = { x: cluster.x + radius, y: cluster.y - radius + 2 }; // for those who cannot tell the colours
    disc(corner, 8, colour("ink"));
    pen.fillStyle = colour("card");
    pen.fillText({ bad: "×", warn: "!", unsure: "?" }[tone], corner.x, corner.y + 1);
  }

  function drawScale() {
    const metresPerPixel = equator / view.scale / Math.cosh((0.5 - view.y) * 2 * Math.PI), most = 110 * metresPerPixel, power = 10 ** Math.floor(Math.log10(most));
    const metres = [5, 2, 1].map(n => n * power).find(n => n <= most), end = 16 + metres / metresPerPixel, y = height - 14;
    Object.assign(pen, { strokeStyle: colour("quiet"), lineWidth: 1.5 });
    line([{ x: 16, y: y - 4 }, { x: 16, y }, { x: end, y }, { x: end, y: y - 4 }]);
    label(metres >= 1000 ? `${metres / 1000} km` : `${metres} m`, (16 + end) / 2, y - 12, colour("quiet"));
  }

  function line(stops) {
    pen.beginPath();
    for (const { x, y } of stops) pen.lineTo(x, y);
    pen.stroke();
  }

  function disc({ x, y }, radius, fillStyle) {
    pen.fillStyle = fillStyle;
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    pen.fill();
  }

  /** Writes nothing over what is taken, and returns whether it wrote. */
  function label(text, x, y, fillStyle, taken = []) {
    const half = pen.measureText(text).width / 2 + 4;
    if (!text || taken.some(other => Math.abs(other.x - x) < other.half + half && Math.abs(other.y - y) < 24)) return false;
    taken.push({ x, y, half });
    Object.assign(pen, { fillStyle, strokeStyle: colour("ground"), lineWidth: 4 });
    pen.strokeText(text, x, y);
    pen.fillText(text, x, y);
    return true;
  }

  /** A cluster that zooming cannot part leads to the gravest of its nodes. */
  function open({ members }) {
    const { left, right, top, bottom } = boxOf(members);
    if (Math.max(right - left, bottom - top) * equator < 15) location.hash = `#/nodes/${members.reduce((a, b) => (b.gravity < a.gravity ? b : a)).address}`;
    else zoom(3, screen(members[0]).x, screen(members[0]).y);
  }

  function listen() {
    const fingers = new Map(), under = ({ offsetX, offsetY }) => clusters.find(({ x, y }) => Math.hypot(x - offsetX, y - offsetY) < 20);
    let travelled = 0;
    canvas.addEventListener("pointerdown", event => {
      canvas.setPointerCapture(event.pointerId);
      fingers.set(event.pointerId, { x: event.offsetX, y: event.offsetY });
      travelled = 0;
    });
    canvas.addEventListener("pointermove", event => {
      const was = fingers.get(event.pointerId), is = { x: event.offsetX, y: event.offsetY }, other = [...fingers.values()].find(finger => finger !== was);
      if (!was) return void (canvas.style.cursor = under(event) ? "pointer" : "");
      if (other) zoom(Math.hypot(is.x - other.x, is.y - other.y) / (Math.hypot(was.x - other.x, was.y - other.y) || 1), other.x, other.y);
      else pan(was.x - is.x, was.y - is.y);
      travelled += Math.hypot(was.x - is.x, was.y - is.y);
      fingers.set(event.pointerId, is);
    });
    canvas.addEventListener("lostpointercapture", event => fingers.delete(event.pointerId));
    canvas.addEventListener("click", event => travelled < 5 && under(event) && open(under(event)));
    canvas.addEventListener("wheel", event => {
      event.preventDefault();
      zoom(2 ** (-Math.max(-120, Math.min(120, event.deltaY)) / 240), event.offsetX, event.offsetY);
    });
    canvas.addEventListener("keydown", event => {
      const action = {
        ArrowLeft: () => pan(-80, 0), ArrowRight: () => pan(80, 0), ArrowUp: () => pan(0, -80), ArrowDown: () => pan(0, 80),
        "+": () => zoom(2), "=": () => zoom(2), "-": () => zoom(0.5), Home: fitSite,
      }[event.key];
      if (!action || event.altKey || event.ctrlKey || event.metaKey) return;
      event.preventDefault();
      action();
    });
  }

  function takeNodes() {
    nodes = site.nodes;
    points = new Map();
    for (const node of nodes.values()) {
      const point = pointOf(node.place), name = node.place.building ?? node.place.address?.split(",")[0] ?? "";
      if (point) points.set(node.node, { ...point, address: node.node, name, gravity: gravestFirst.indexOf(health(node).tone) });
    }
  }

  function takeBoundaries() {
    boundaries = site.boundaries;
    shapes = boundaries.boundaries.map((boundary, i) => {
      const rings = boundary.polygons.flat().map(ring => ring.map(([longitude, latitude]) => project(longitude, latitude)));
      return { rings, box: boxOf(rings.flat()), colour: `area-${i % boundaryColours}`, name: boundary.name ?? serviceName(boundary.service) };
    });
  }

  function update() {
    const calls = site.overview?.calls ?? [], changed = site.nodes !== (nodes ?? null) || site.boundaries !== (boundaries ?? null);
    const looks = JSON.stringify([calls.map(call => [call.place, call.chain]), document.documentElement.dataset.theme, site.session]);
    if (!changed && looks === seen) return;
    seen = looks;
    if (site.nodes && site.nodes !== nodes) takeNodes();
    if (site.boundaries && site.boundaries !== boundaries) takeBoundaries();
    credit.textContent = site.session?.tiles_credit;
    canvas.ariaLabel = [
      `Map of ${count(points.size, "node")} and ${count(shapes.length, "boundary", "boundaries")}.`,
      ...calls.slice(0, 3).map(call => `A call from ${placeName(call.place)}.`),
      small ? "" : "Arrow keys move it, plus and minus zoom, and Home shows the whole site.",
    ].join(" ");
    if (moved) redraw();
    else fitSite();
  }

  new ResizeObserver(([{ contentRect }]) => {
    ({ width, height } = contentRect);
    if (moved) redraw();
    else fitSite();
  }).observe(element);
  if (!small) listen();

  function showBoundary(index) {
    moved = true;
    fit(shapes[index].rings.flat());
  }
  return { element, update, showBoundary };
}
