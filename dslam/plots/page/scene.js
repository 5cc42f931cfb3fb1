// What there is to show, and which part of it is in view.

import { groupBy } from "./dom.js";

const ELLIPSE = 2.4477; // standard deviations that hold 95% in two dimensions
const MARGIN = 14; // pixels

// A person has a `user`, `notes`, and rows of tracks: `at` now, their `trail`, and the `extent` that a fit takes in.
export const scene = { people: [], anchors: [], encounters: [], floors: [], plan: null, picture: null, clock: 0 };
export const view = { x: 0, y: 0, scale: 20, floor: null, chosen: null, fitting: true, following: false };

export const toScreen = (x, y) => [
  view.width / 2 + (x - view.x) * view.scale,
  view.height / 2 - (y - view.y) * view.scale,
];
export const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
export const planOf = (floor) => [floor, null].map((f) => scene.plan?.find((own) => own.floor === f)).find(Boolean);
export const isPlaced = (at) => Boolean(at) && at.placed !== 0;
export const isOnMap = (at) => Boolean(at) && (isPlaced(at) || !(scene.plan || scene.picture));
export const isDrawn = (at) => isOnMap(at) && at.floor === view.floor;
export const chosenPerson = () => scene.people.find(({ user }) => user === view.chosen);

export function colour(user) {
  const hue = [...user].reduce((sum, letter) => (sum * 31 + letter.codePointAt(0) * 137) % 359, 0);
  return `--own: hsl(${hue} 70% var(--tone))`;
}

export function axes({ var_x, var_y, cov_xy }) {
  const mean = (var_x + var_y) / 2;
  const spread = Math.hypot((var_x - var_y) / 2, cov_xy);
  const [long, short] = [mean + spread, Math.max(mean - spread, 0)].map((variance) => ELLIPSE * Math.sqrt(variance));
  return { long, short, degrees: (Math.atan2(2 * cov_xy, var_x - var_y) * 90) / Math.PI };
}

export function byUser(columns, rows) {
  const named = rows.map((cells) => Object.fromEntries(columns.map((name, i) => [name, cells[i]])));
  named.sort((a, b) => a.t - b.t);
  return groupBy(named, (row) => row.user);
}

// The screen's rectangle that no button covers. `left` and `right` are the widths of the buttons.
const free = ({ left, right }) => [left + MARGIN, MARGIN, view.width - right - MARGIN, view.height - 2 * MARGIN];
const isWithin = ([x, y], [x0, y0, x1, y1]) => x >= x0 - 1 && x <= x1 + 1 && y >= y0 - 1 && y <= y1 + 1;

function lookAt(x, y, [x0, y0, x1, y1]) {
  view.x = x + (view.width - x0 - x1) / 2 / view.scale;
  view.y = y - (view.height - y0 - y1) / 2 / view.scale;
}

// Takes in all of the floor. Unless `anew`, it holds still while it can.
export function fit(buttons, anew) {
  const plan = planOf(view.floor);
  const points = [
    ...scene.people.flatMap((person) => person.extent.filter(isDrawn).map((at) => [at.x, at.y])),
    ...scene.anchors.filter((anchor) => anchor[3] === view.floor).map((anchor) => anchor.slice(1, 3)),
    ...(plan ? [...plan.outline.flat(), ...plan.rooms.flat(), ...plan.walls].flat() : []),
  ];
  if (scene.picture) points.push([0, 0], [scene.picture.width, scene.picture.height]);
  if (!points.length) return;
  const range = (i) => [Math.min, Math.max].map((end) => points.reduce((far, p) => end(far, p[i]), points[0][i]));
  const [[west, east], [south, north]] = [range(0), range(1)];
  const box = free(buttons);
  const across = Math.max(box[2] - box[0], 20) / Math.max(east - west, 15);
  const scale = 0.96 * Math.min(across, Math.max(box[3] - box[1], 20) / Math.max(north - south, 15));
  const inside = isWithin(toScreen(west, north), box) && isWithin(toScreen(east, south), box);
  if (inside && scale < 1.2 * view.scale && !anew) return;
  view.scale = scale;
  lookAt((west + east) / 2, (south + north) / 2, box);
}

export function keepInView(at, buttons) {
  if (!isWithin(toScreen(at.x, at.y), free(buttons))) lookAt(at.x, at.y, free(buttons));
}
