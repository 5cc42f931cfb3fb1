// The map itself.

import { $, fill, set, sync } from "./dom.js";
import { axes, colour, distance, isDrawn, isPlaced, planOf, scene, toScreen, view } from "./scene.js";
import { labels } from "./words.js";

const CROWD = 300; // more people than this are drawn as bare dots
const LETTER = 7; // pixels
const line = (points) => `M${points.join("L")}`;
const byName = (person) => person.user;
const marks = ({ user, at, stale }) =>
  [user === view.chosen && "chosen", !isPlaced(at) && "unplaced", stale && "stale"].filter(Boolean).join(" ");

function drawPlan() {
  const plan = planOf(view.floor);
  const { picture } = scene;
  const [x0, y0] = picture ? [0, 0] : (plan?.outline[0]?.[0][0] ?? plan?.walls[0]?.[0] ?? [0, 0]);
  set($("plan"), { transform: `translate(${toScreen(x0, y0)}) scale(${view.scale})` });
  if ($("plan").shown === (plan ?? picture)) return;
  $("plan").shown = plan ?? picture;
  const path = (lines) => lines.map((points) => line(points.map(([x, y]) => [x - x0, y0 - y]))).join("");
  // A path for each polygon: within one path, rooms that overlap would make holes in each other.
  const parts = (name) =>
    (name === "walls" ? [plan.walls] : plan[name]).map((lines) => ["path", { class: name, d: path(lines) }]);
  const image = ({ png, width, height }) => [
    "image",
    { href: `data:image/png;base64,${png}`, y: -height, width, height, preserveAspectRatio: "none" },
  ];
  fill($("plan"), plan ? ["outline", "rooms", "obstacles", "walls"].flatMap(parts) : [picture && image(picture)]);
}

function drawAnchors() {
  const update = (node, [kind, x, y]) =>
    fill(set(node, { d: `M${toScreen(x, y)}m0-5l5 5-5 5-5-5z` }), [["title", {}, kind]]);
  const here = scene.anchors.filter((anchor) => anchor[3] === view.floor);
  sync($("anchors"), here, { tag: "path", key: (_, i) => i, update });
}

// The stretches of a person's trail that lie on this floor. A row with `gap` does not follow from the one before.
export function stretches({ trail, at }) {
  const found = [];
  const belongs = (row) => isDrawn(row) && isPlaced(row) === isPlaced(at);
  trail.forEach((row, i) => {
    if (!belongs(row)) return;
    if (row.gap || !belongs(trail[i - 1])) found.push([]);
    found.at(-1).push(toScreen(row.x, row.y));
  });
  return found;
}

function drawTrails(people) {
  const update = (node, person) =>
    set(node, { d: stretches(person).map(line).join(""), style: colour(person.user), class: marks(person) });
  sync($("trails"), people, { tag: "path", key: byName, update });
}

function drawDots(people, inFull) {
  const names = labels(scene.people.filter(inFull).map(byName));
  const taken = [];
  function update(node, person) {
    const [x, y] = toScreen(person.at.x, person.at.y);
    const { long, short, degrees } = axes(person.at);
    const name = names.get(person.user) ?? "";
    const width = LETTER * name.length + 12;
    const isCovered = taken.some(([left, top]) => Math.abs(top - y) < 14 && Math.abs(left - x) < width);
    const isNamed = person.user === view.chosen || (inFull(person) && !isCovered);
    const side = x + width > view.width ? { x: -10, "text-anchor": "end" } : { x: 10, "text-anchor": "start" };
    const ellipse = { rx: long * view.scale, ry: short * view.scale, transform: `rotate(${-degrees})` };
    if (isNamed) taken.push([x, y]);
    set(node, {
      class: `person ${marks(person)}`,
      style: `${colour(person.user)}; transform: translate(${x}px, ${y}px)`,
    });
    fill(node, [
      inFull(person) && isPlaced(person.at) && ["ellipse", ellipse],
      ["circle", { r: inFull(person) ? 6 : 4 }],
      isNamed && ["text", { ...side, y: 4 }, name],
    ]);
  }
  sync($("dots"), people, { tag: "g", key: byName, update });
}

// Everybody's nearest, and all of the chosen person's: the rest would hide the map.
function drawEncounters(people) {
  const where = new Map(people.map(({ user, at }) => [user, toScreen(at.x, at.y)]));
  const pairs = scene.encounters.map(([a, b]) => [a, b].sort()).filter((pair) => pair.every((user) => where.has(user)));
  const apart = ([a, b]) => distance(where.get(a), where.get(b));
  const shown = new Map();
  for (const [a, b] of pairs.sort((p, q) => apart(q) - apart(p))) {
    const link = line([where.get(a), where.get(b)]);
    shown.set(a, link).set(b, link);
    if ([a, b].includes(view.chosen)) shown.set(link, link);
  }
  set($("encounters"), { d: [...new Set(shown.values())].join("") });
}

function drawScale() {
  const decade = 10 ** Math.floor(Math.log10(120 / view.scale));
  const metres = [5, 2, 1].map((n) => n * decade).find((length) => length * view.scale <= 120);
  set($("scale"), { style: `width: ${metres * view.scale}px` }, `${+metres.toPrecision(1)} m`);
}

export function drawMap() {
  const here = scene.people.filter(({ at }) => isDrawn(at));
  const inFull = (person) => here.length <= CROWD || person.user === view.chosen;
  drawPlan();
  drawAnchors();
  drawTrails(scene.people.filter((person) => inFull(person) && person.trail.some(isDrawn)));
  drawDots(here, inFull);
  drawEncounters(here);
  drawScale();
}
