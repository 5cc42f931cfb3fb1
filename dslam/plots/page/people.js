// The list of people.

import { $, fill, set, sync } from "./dom.js";
import { axes, colour, isPlaced, scene, view } from "./scene.js";
import { duration } from "./words.js";

const LISTED = 100;
const SILENT = 10; // seconds without a step, from which the list says so
const order = new Intl.Collator(undefined, { numeric: true }).compare;
const folded = (text) => text.normalize("NFC").trim().toLowerCase();

function place({ at, away }) {
  if (!at) return away ?? "Not yet placed: no steps so far";
  if (!isPlaced(at)) return "Not yet placed: the track is only a shape";
  return at.var_x === null ? `Floor ${at.floor}` : `Floor ${at.floor}, within ${axes(at).long.toFixed(1)} m`;
}

function describe(person) {
  const { user, at } = person;
  const isChosen = user === view.chosen;
  const met = scene.encounters.filter(([a, b]) => isChosen && (a === user || b === user));
  const near = new Set(met.map(([a, b]) => (a === user ? b : a)));
  return [
    place(person),
    at && isChosen && `x ${at.x.toFixed(1)} m, y ${at.y.toFixed(1)} m`,
    at && (isChosen || scene.clock - at.t > SILENT) && `Last step ${duration(scene.clock - at.t)} ago`,
    near.size && `Near ${[...near].join(", ")}`,
  ];
}

// Those whom the search finds, in the list's order.
export function matching() {
  const wanted = folded($("search").value);
  return scene.people.filter(({ user }) => folded(user).includes(wanted)).sort((a, b) => order(a.user, b.user));
}

export function drawList() {
  const found = matching();
  const listed = found.filter(({ user }, i) => i < LISTED || user === view.chosen);
  function update(node, person) {
    set(node, { style: colour(person.user), class: person.user === view.chosen ? "chosen" : "", tabindex: 0 });
    fill(node, [
      ["b", {}, person.user],
      ["small", {}, describe(person).filter(Boolean).join("\n")],
      ...person.notes.map((note) => ["small", { class: "note" }, note]),
    ]);
  }
  sync($("people"), listed, { tag: "li", key: (person) => person.user, update });
  const isCut = listed.length < found.length;
  $("rest").hidden = !isCut && (found.length > 0 || !$("search").value.trim());
  $("rest").textContent = isCut
    ? `${listed.length} of ${found.length} are listed: search for others`
    : "Nobody matches";
}
