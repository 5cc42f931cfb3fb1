// Times and names as people read them.

import { groupBy } from "./dom.js";

const UNITS = [
  [86400, "days"],
  [3600, "h"],
  [60, "min"],
];
const LABEL = 12; // letters

export function duration(seconds) {
  const [size, unit] = UNITS.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.round(Math.max(seconds, 0) / size)} ${unit}`;
}

export function elapsed(seconds) {
  const time = new Date(1000 * seconds).toISOString().slice(11, 19).replace(/^0/, "");
  return seconds < 86400 ? time : `Day ${Math.floor(seconds / 86400) + 1}, ${time}`;
}

export const headcount = (count) => `${count.toLocaleString("en")} ${count === 1 ? "person" : "people"}`;

// By name, a short label that no other name has: its end, and the stretch that tells it from those with that end.
export function labels(names) {
  const groups = groupBy(names, (name) => (name.length > LABEL ? name.slice(-6) : name));
  const found = new Map();
  for (const [end, alike] of groups) {
    const sorted = alike.toSorted();
    const [first, last] = [sorted[0], sorted.at(-1)];
    const parting = [...first].findIndex((letter, i) => letter !== last[i]);
    const from = Math.max(parting - 2, 0);
    const label = (name, length) =>
      name.length <= Math.max(LABEL, length + 6) ? name : `${from ? "…" : ""}${name.slice(from, from + length)}…${end}`;
    let length = 4;
    while (new Set(alike.map((name) => label(name, length))).size < alike.length) length += 2;
    for (const name of alike) found.set(name, label(name, length));
  }
  return found;
}
