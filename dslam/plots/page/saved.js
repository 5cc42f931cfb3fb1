// The result inside the page, with a slider for the time.

import { $, groupBy, set } from "./dom.js";
import { draw } from "./page.js";
import { byUser, isOnMap, scene, view } from "./scene.js";
import { elapsed, headcount } from "./words.js";

const [TRAIL, MEETING, LINGER] = [30, 3, 30]; // seconds for which a trail, an encounter and a finished walk are shown
const PLAY_SECONDS = 120; // a longer recording begins at a speed that takes about this long
const FRAME = 0.1; // seconds

function personAt(clock, atEnd, [user, rows]) {
  const past = rows.filter((at) => at.t <= clock);
  const isWhole = atEnd || user === view.chosen;
  const isThere = past.length > 0 && (isWhole || rows.at(-1).t >= clock - LINGER);
  const trail = isWhole ? past : past.filter((at) => at.t > clock - TRAIL);
  const away = past.length ? "Has finished" : "Has not yet set off";
  return { user, at: isThere ? past.at(-1) : null, trail: isThere ? trail : [], extent: rows, notes: [], away };
}

export function showResult(result) {
  const tracks = byUser(result.columns, result.tracks);
  const rows = [...tracks.values()].flat();
  const slider = $("slider");
  // The slider passes over the seconds in which nobody walks, since walks may be days apart.
  const seconds = [...new Set(rows.map((at) => Math.floor(at.t)))].sort((a, b) => a - b);
  let playing = null;
  let isSpeedSet = false;
  Object.assign(scene, result);
  const floors = groupBy(rows.filter(isOnMap), (at) => at.floor);
  scene.floors = [...floors.keys()].sort((a, b) => floors.get(b).length - floors.get(a).length);
  view.floor = scene.floors[0] ?? null;

  // The part of the slider that Play goes through: the chosen walk, or all.
  function span() {
    const own = tracks.get(view.chosen);
    const place = (at) => seconds.indexOf(Math.floor(at.t));
    return own ? [place(own[0]) + own[0].t - Math.floor(own[0].t), place(own.at(-1)) + 0.999] : [0, seconds.length];
  }
  function show() {
    const i = Math.min(Math.floor(slider.valueAsNumber), seconds.length - 1);
    const clock = seconds.length && seconds[i] + slider.valueAsNumber - i + 1e-3;
    const people = [...tracks].map((track) => personAt(clock, slider.valueAsNumber >= seconds.length, track));
    const encounters = result.encounters.filter(([, , t]) => Math.abs(t - clock) < MEETING);
    Object.assign(scene, { people, clock, encounters });
    $("clock").textContent = elapsed(seconds.length && clock - seconds[0]);
    $("status").textContent = [result.name, headcount(people.length)].filter(Boolean).join(" · ");
    draw();
  }
  function pause() {
    playing = clearInterval(playing);
    $("play").textContent = "Play";
  }
  function advance() {
    const end = span()[1];
    slider.valueAsNumber = Math.min(slider.valueAsNumber + $("speed").value * FRAME, end);
    if (slider.valueAsNumber >= end - 1e-6) pause();
    show();
  }
  $("play").onclick = () => {
    if (playing) return pause();
    const [first, end] = span();
    if (slider.valueAsNumber < first || slider.valueAsNumber >= end - 1e-6) slider.valueAsNumber = first;
    view.following = view.chosen !== null;
    playing = setInterval(advance, 1000 * FRAME);
    $("play").textContent = "Pause";
  };
  addEventListener("choose", () => {
    const [first, end] = span();
    const speeds = [...$("speed").options].map((option) => +option.value);
    if (slider.valueAsNumber < first) slider.valueAsNumber = first;
    if (!isSpeedSet) $("speed").value = speeds.findLast((speed) => speed <= (end - first) / PLAY_SECONDS) ?? 1;
    show();
  });
  $("speed").onchange = () => {
    isSpeedSet = true;
  };
  set(slider, { max: seconds.length, value: seconds.length }).oninput = show;
  $("time").hidden = false;
  dispatchEvent(new Event("choose"));
}
