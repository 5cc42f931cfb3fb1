// The server's news, each second. What is not fresh must not look it.

import { $, set } from "./dom.js";
import { choose, draw } from "./page.js";
import { byUser, scene, view } from "./scene.js";
import { ask, listenForTokens, offerTokens, Refused, userPath } from "./server.js";
import { duration, headcount } from "./words.js";

const [TRAIL, CHOSEN_TRAIL] = [30, 3600]; // seconds for which a trail is shown
const LATE = 4; // seconds without an answer, or without a row of a trail, that make a gap
const BEHIND = 8; // seconds without a round of the tracker
const SILENT = 30; // seconds without a step, after which a dot fades

let news = null; // the latest, with the time at which it came
let trails = null; // by user; none until the server has given the whole scene
let trouble = "";
const now = () => performance.now() / 1000;

function forget() {
  news = trails = null;
  Object.assign(scene, { people: [], anchors: [], encounters: [], plan: null });
  view.chosen = null;
}

const withGaps = (rows) => rows.map((row, i) => ({ ...row, gap: i > 0 && row.t - rows[i - 1].t > LATE }));

function take(answer) {
  const isFirst = !news;
  const known = trails ?? byUser(answer.columns, answer.tracks);
  const extended = (at) => {
    const since = at.t - (at.user === view.chosen ? CHOSEN_TRAIL : TRAIL);
    return [...(known.get(at.user) ?? []).filter((old) => old.t < at.t && old.t > since), at];
  };
  if (!trails) scene.plan = answer.plan;
  trails = new Map(answer.positions.map((at) => [at.user, extended(at)]));
  news = { ...answer, came: now() };
  if (isFirst && answer.owner) choose(answer.owner);
  else if (answer.columns) fetchChosen();
}

async function fetchChosen() {
  const user = view.chosen;
  const last = trails?.get(user)?.at(-1);
  if (!last) return;
  const { track } = await ask(`${userPath(user)}/track?since=${last.t - CHOSEN_TRAIL}`).catch(() => ({}));
  const later = (at) => at.t > (track.at(-1)?.t ?? -Infinity);
  if (track && trails?.has(user)) trails.set(user, [...track, ...trails.get(user).filter(later)]);
}

function state(waited) {
  if (trouble || !news) return trouble;
  if (waited > LATE) return `No answer from the server for ${duration(waited)}`;
  if (news.starting) return "Starting, which takes a minute the first time";
  return news.silence > BEHIND ? `Tracking is ${duration(news.silence)} behind` : "Live";
}

function show() {
  const waited = news ? now() - news.came : 0;
  const isLive = state(waited) === "Live";
  if (news) {
    const clock = news.clock + waited;
    const latest = new Map(news.positions.map((at) => [at.user, at]));
    const person = (user) => {
      const trail = withGaps(trails?.get(user) ?? []);
      const at = latest.get(user) ?? null;
      const notes = Object.hasOwn(news.notes, user) ? news.notes[user] : [];
      return { user, at, trail, extent: trail.slice(-TRAIL), notes, stale: !isLive || clock - at?.t > SILENT };
    };
    const users = new Set([...latest.keys(), ...Object.keys(news.notes)]);
    const encounters = isLive ? news.encounters : [];
    Object.assign(scene, { people: [...users].map(person), anchors: news.anchors, encounters, clock });
  }
  const count = news && (scene.people.length ? headcount(scene.people.length) : "waiting for phones");
  set($("status"), { class: isLive ? "" : "bad" }, [state(waited), count].filter(Boolean).join(" · "));
  $("invite").hidden = !news || news.owner !== null;
  draw({ gliding: true });
}

async function poll() {
  const token = sessionStorage.token;
  const isWhole = !trails || now() - news.came > LATE; // after an outage, the trails are fetched again
  const slow = setInterval(show, 1000);
  try {
    const answer = await ask(isWhole ? "v1/map?whole" : "v1/map");
    if (isWhole) trails = null;
    if (token === sessionStorage.token) take(answer);
    trouble = "";
    $("login").hidden = true;
  } catch (error) {
    trouble = error.name === "Error" ? error.message : "No connection to the server";
    if (error instanceof Refused) {
      forget();
      $("invitation").close();
      $("login").hidden = false;
    }
  }
  clearInterval(slow);
  show();
  setTimeout(poll, 1000);
}

export function showLive() {
  listenForTokens(forget);
  offerTokens(() => view.chosen);
  addEventListener("choose", fetchChosen);
  poll();
}
