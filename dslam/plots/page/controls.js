// Panning, zooming and picking, by mouse, touch and keyboard.

import { $ } from "./dom.js";
import { stretches } from "./drawing.js";
import { choose, draw } from "./page.js";
import { matching } from "./people.js";
import { distance, isDrawn, scene, toScreen, view } from "./scene.js";

const REACH = { dot: 24, trail: 10 }; // pixels within which a click picks
const ARROWS = { ArrowLeft: [60, 0], ArrowRight: [-60, 0], ArrowUp: [0, 60], ArrowDown: [0, -60] };
const middle = () => [view.width / 2, view.height / 2];

function move(factor, [x, y], [toX, toY] = [x, y]) {
  const scale = Math.min(Math.max(view.scale * factor, 1e-4), 500);
  view.x += (x - view.width / 2) / view.scale - (toX - view.width / 2) / scale;
  view.y -= (y - view.height / 2) / view.scale - (toY - view.height / 2) / scale;
  Object.assign(view, { scale, fitting: false, following: view.following && x === toX && y === toY });
  draw();
}

function fromSegment([x, y], [ax, ay], [bx, by] = [ax, ay]) {
  const along = ((x - ax) * (bx - ax) + (y - ay) * (by - ay)) / (distance([ax, ay], [bx, by]) ** 2 || 1);
  const share = Math.min(Math.max(along, 0), 1);
  return distance([x, y], [ax + share * (bx - ax), ay + share * (by - ay)]);
}

function picked(point) {
  const toDot = ({ at }) => (isDrawn(at) ? distance(toScreen(at.x, at.y), point) : Infinity);
  const toTrail = (person) =>
    stretches(person)
      .flatMap((points) => points.map((from, i) => fromSegment(point, from, points[i + 1])))
      .reduce((least, own) => Math.min(least, own), Infinity);
  function nearest(measure, reach) {
    const near = scene.people.map((person) => [measure(person), person.user]).filter(([own]) => own < reach);
    return near.sort(([a], [b]) => a - b)[0]?.[1];
  }
  return nearest(toDot, REACH.dot) ?? nearest(toTrail, REACH.trail) ?? null;
}

function listenToPointers(map) {
  const fingers = new Map();
  let dragged = false;
  function place(event) {
    const box = $("frame").getBoundingClientRect();
    return [event.clientX - box.x, event.clientY - box.y];
  }
  map.onpointerdown = (event) => {
    map.setPointerCapture(event.pointerId);
    fingers.set(event.pointerId, place(event));
    dragged = false;
  };
  map.onpointerup = map.onpointercancel = (event) => fingers.delete(event.pointerId);
  map.onpointermove = (event) => {
    const [from, to] = [fingers.get(event.pointerId), place(event)];
    const other = [...fingers.values()].find((at) => at !== from);
    dragged ||= Boolean(from) && distance(from, to) > 4;
    if (!from || !dragged) return;
    fingers.set(event.pointerId, to);
    move(other ? distance(to, other) / Math.max(distance(from, other), 1) : 1, from, to);
  };
  map.onclick = (event) => dragged || choose(picked(place(event)));
  map.onwheel = (event) => {
    event.preventDefault();
    move(Math.exp(-event.deltaY / 400), place(event));
  };
}

function toggle(event) {
  const user = event.target.closest("li")?.key;
  if (user !== undefined) choose(user === view.chosen ? null : user);
}

// In the list and the search, up and down go from person to person. Elsewhere the arrows pan.
function onKey(event) {
  const step = { ArrowUp: -1, ArrowDown: 1 }[event.key];
  if (event.target.closest("dialog") || event.altKey || event.ctrlKey || event.metaKey) return;
  if (event.key === "Escape") {
    $("search").value = "";
    choose(null);
  } else if (step && event.target.closest("aside")) {
    const users = matching().map(({ user }) => user);
    choose(users[Math.min(Math.max(users.indexOf(view.chosen) + step, 0), users.length - 1)] ?? null);
  } else if (event.target.closest("li") && ["Enter", " "].includes(event.key)) {
    toggle(event);
  } else if (event.key in ARROWS && !event.target.closest("input, select")) {
    move(1, [0, 0], ARROWS[event.key]);
  } else return;
  event.preventDefault();
}

export function listen() {
  listenToPointers($("map"));
  addEventListener("keydown", onKey);
  $("people").onclick = toggle;
  $("in").onclick = () => move(1.5, middle());
  $("out").onclick = () => move(1 / 1.5, middle());
  $("fit").onclick = () => {
    view.fitting = true;
    draw({ anew: true });
  };
  $("search").oninput = window.onresize = () => draw();
}
