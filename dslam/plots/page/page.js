// Drawing the whole page, and choosing a floor or a person.

import { $, set, sync } from "./dom.js";
import { drawMap } from "./drawing.js";
import { drawList } from "./people.js";
import { chosenPerson, fit, isDrawn, isOnMap, isPlaced, keepInView, scene, view } from "./scene.js";

function drawFloors() {
  const walked = scene.people.filter(({ at }) => isOnMap(at)).map(({ at }) => at.floor);
  const mapped = [...scene.anchors.map((anchor) => anchor[3]), ...(scene.plan ?? []).map((plan) => plan.floor)];
  const floors = [...new Set([...walked, ...scene.floors, ...mapped])].filter((floor) => floor !== null);
  if (!floors.includes(view.floor)) view.floor = floors[0] ?? null;
  function update(node, floor) {
    const count = scene.people.filter(({ at }) => isPlaced(at) && at.floor === floor).length;
    set(node, { "aria-pressed": floor === view.floor }, `Floor ${floor} · ${count}`);
    node.onclick = () => {
      Object.assign(view, { floor, following: false });
      draw();
    };
  }
  const shown = floors.length > 1 ? floors.sort((a, b) => b - a) : [];
  sync($("floors"), shown, { tag: "button", key: (floor) => floor, update });
}

export function draw({ gliding = false, anew = false } = {}) {
  const followed = view.following && chosenPerson()?.at;
  if (followed) view.floor = followed.floor;
  drawFloors();
  Object.assign(view, { width: $("frame").clientWidth, height: $("frame").clientHeight });
  const before = JSON.stringify(view);
  const buttons = { left: $("floors").offsetWidth, right: $("zoom").offsetWidth };
  if (view.fitting || anew) fit(buttons, anew);
  if (isDrawn(followed)) keepInView(followed, buttons);
  $("map").classList.toggle("gliding", gliding && before === JSON.stringify(view));
  drawMap();
  drawList();
}

export function choose(user) {
  Object.assign(view, { chosen: user, following: user !== null });
  dispatchEvent(new Event("choose"));
  draw();
  $("people").querySelector(".chosen")?.scrollIntoView({ block: "nearest" });
}
