// The map and the list of people. Ids and notes only ever become text nodes.
"use strict";
const $ = (id) => document.getElementById(id);
const ELLIPSE = 2.4477; // standard deviations that hold 95% in two dimensions
const CROWD = 300; // more people than this are drawn as bare dots
const LISTED = 100;
const scene = { people: [], anchors: [], encounters: [], plan: null, picture: null, clock: 0 };
const view = { x: 0, y: 0, scale: 20, floor: null, chosen: null, fitting: true, width: 1, height: 1 };

const toScreen = (x, y) => [view.width / 2 + (x - view.x) * view.scale, view.height / 2 - (y - view.y) * view.scale];
const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
const inView = ([x, y]) => Math.min(x, y, view.width - x, view.height - y) > 8;
const line = (points) => "M" + points.join("L");
const planOf = (floor) => scene.plan?.find((f) => f.floor === floor) ?? scene.plan?.find((f) => f.floor === null);
const isPlaced = (at) => at && at.placed !== 0;
const isDrawn = ({ at }) => at?.floor === view.floor && (isPlaced(at) || !(scene.plan || scene.picture));
const colour = (user) =>
  `--own: hsl(${[...user].reduce((h, c) => (h * 31 + c.codePointAt(0) * 137) % 359, 0)} 70% var(--tone))`;

function set(node, attributes, text) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  if (text !== undefined && node.textContent !== text) node.textContent = text;
  return node;
}

// Gives `parent` one child for each item. A child lasts as long as its key, so that it can glide and keep the focus.
function sync(parent, tag, items, key, update) {
  const old = new Map([...parent.children].map((child) => [child.key, child]));
  const children = items.map((item, i) => {
    const child = old.get(key(item, i)) ?? document.createElementNS(parent.namespaceURI, tag(item));
    old.delete((child.key = key(item, i)));
    update(child, item);
    return child;
  });
  old.forEach((child) => child.remove());
  children.forEach(
    (child, i) => parent.children[i] === child || parent.insertBefore(child, parent.children[i] ?? null),
  );
}
const fill = (parent, parts) =>
  sync(
    parent,
    ([tag]) => tag,
    parts,
    ([tag], i) => tag + i,
    (node, [, ...rest]) => set(node, ...rest),
  );

function axes({ var_x, var_y, cov_xy }) {
  const mean = (var_x + var_y) / 2,
    spread = Math.hypot((var_x - var_y) / 2, cov_xy);
  const [long, short] = [mean + spread, Math.max(mean - spread, 0)].map((variance) => ELLIPSE * Math.sqrt(variance));
  return { long, short, degrees: (Math.atan2(2 * cov_xy, var_x - var_y) * 90) / Math.PI };
}

function fit(people, anchors) {
  const plan = planOf(view.floor),
    { picture } = scene;
  const points = people
    .flatMap((person) => person.extent.filter((at) => isDrawn({ at })).map((at) => [at.x, at.y]))
    .concat(anchors.map((a) => a.slice(1, 3)));
  if (plan) [...plan.outline.flat(), ...plan.rooms.flat(), ...plan.walls].flat().forEach((point) => points.push(point));
  if (picture) points.push([0, 0], [picture.width, picture.height]);
  if (!points.length) return;
  const range = (i) =>
    points.reduce(([low, high], p) => [Math.min(low, p[i]), Math.max(high, p[i])], [Infinity, -Infinity]);
  const [[west, east], [south, north]] = [range(0), range(1)],
    middle = { x: (west + east) / 2, y: (south + north) / 2 };
  const scale = 0.86 * Math.min(view.width / Math.max(east - west, 15), view.height / Math.max(north - south, 15));
  const inside = inView(toScreen(west, north)) && inView(toScreen(east, south));
  if (!inside || scale > 1.2 * view.scale) Object.assign(view, middle, { scale }); // it holds still while it can
}

function drawPlan() {
  const plan = planOf(view.floor),
    { picture } = scene,
    [x0, y0] = picture ? [0, 0] : (plan?.outline[0]?.[0][0] ?? plan?.walls[0]?.[0] ?? [0, 0]);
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
  fill($("plan"), plan ? ["outline", "rooms", "obstacles", "walls"].flatMap(parts) : picture ? [image(picture)] : []);
}

function drawPeople(people) {
  const marks = (person) => (person.user === view.chosen ? " chosen" : "") + (isPlaced(person.at) ? "" : " unplaced");
  const inFull = (person) => people.length <= CROWD || person.user === view.chosen;
  const labels = [];
  sync(
    $("trails"),
    () => "path",
    people.filter(inFull),
    (person) => person.user,
    (node, person) => {
      const belongs = (at) => at?.floor === view.floor && isPlaced(at) === isPlaced(person.at);
      const step = (at, i, trail) => (belongs(at) ? (belongs(trail[i - 1]) ? "L" : "M") + toScreen(at.x, at.y) : "");
      set(node, { d: person.trail.map(step).join(""), style: colour(person.user), class: marks(person) });
    },
  );
  sync(
    $("dots"),
    () => "g",
    people,
    (person) => person.user,
    (node, person) => {
      const [x, y] = toScreen(person.at.x, person.at.y),
        { long, short, degrees } = axes(person.at);
      set(node, {
        class: `person${marks(person)}`,
        style: `${colour(person.user)}; transform: translate(${x}px, ${y}px)`,
      });
      const ellipse = ["ellipse", { rx: long * view.scale, ry: short * view.scale, transform: `rotate(${-degrees})` }];
      const name = person.user.length > 12 ? `${person.user.slice(0, 4)}…${person.user.slice(-6)}` : person.user;
      const covered = ([left, top]) => Math.abs(top - y) < 14 && Math.abs(left - x) < 7 * name.length + 12;
      const named = person.user === view.chosen || (inFull(person) && !labels.some(covered));
      if (named) labels.push([x, y]);
      const dot = ["circle", { r: inFull(person) ? 6 : 4 }];
      const cut = x + 7 * name.length + 12 > view.width;
      const label = ["text", { x: cut ? -10 : 10, y: 4, "text-anchor": cut ? "end" : "start" }, name];
      fill(node, [inFull(person) && isPlaced(person.at) && ellipse, dot, named && label].filter(Boolean));
    },
  );
  const where = new Map(people.map(({ user, at }) => [user, toScreen(at.x, at.y)]));
  const pairs = scene.encounters.map(([a, b]) => [a, b].sort()).filter((pair) => pair.every((user) => where.has(user)));
  const apart = ([a, b]) => distance(where.get(a), where.get(b));
  const shown = new Map(); // everybody's nearest, and all of the chosen person's: the rest would hide the map
  for (const [a, b] of pairs.sort((p, q) => apart(q) - apart(p))) {
    const link = line([where.get(a), where.get(b)]);
    shown.set(a, link).set(b, link);
    if ([a, b].includes(view.chosen)) shown.set(link, link);
  }
  set($("encounters"), { d: [...new Set(shown.values())].join("") });
}

function details({ user, at }) {
  const met = new Set(
    scene.encounters.filter(([a, b]) => a === user || b === user).map(([a, b]) => (a === user ? b : a)),
  );
  const age = Math.max(scene.clock - at.t, 0).toFixed(0);
  return `x ${at.x.toFixed(1)} m, y ${at.y.toFixed(1)} m\nLast step ${age} s ago${met.size ? `\nNear ${[...met].join(", ")}` : ""}`;
}

function drawList() {
  const wanted = $("search").value.toLowerCase(),
    order = new Intl.Collator(undefined, { numeric: true }).compare;
  const found = scene.people
    .filter(({ user }) => user.toLowerCase().includes(wanted))
    .sort((a, b) => order(a.user, b.user));
  const listed = found.filter(({ user }, i) => i < LISTED || user === view.chosen);
  sync(
    $("people"),
    () => "li",
    listed,
    (person) => person.user,
    (node, person) => {
      const { user, at, notes } = person,
        chosen = user === view.chosen;
      const place = isPlaced(at)
        ? `Floor ${at.floor}` + (at.var_x === null ? "" : `, within ${axes(at).long.toFixed(1)} m`)
        : at
          ? "Not yet placed: the track is only a shape"
          : "Not yet placed: no steps so far";
      set(node, { style: colour(user), class: chosen ? "chosen" : "", tabindex: 0 });
      node.onclick = node.onkeypress = () => choose(chosen ? null : person);
      fill(node, [
        ["b", {}, user],
        ["small", {}, place + (chosen && at ? `\n${details(person)}` : "")],
        ...notes.map((note) => ["small", { class: "note" }, note]),
      ]);
    },
  );
}

function choose(person) {
  view.chosen = person?.user ?? null;
  if (person?.at) view.floor = person.at.floor;
  if (person && isDrawn(person) && !inView(toScreen(person.at.x, person.at.y)))
    Object.assign(view, { x: person.at.x, y: person.at.y });
  dispatchEvent(new Event("choose"));
  draw();
  $("people").querySelector(".chosen")?.scrollIntoView({ block: "nearest" });
}

function draw(gliding = false) {
  const walked = scene.people.filter(({ at }) => at).map(({ at }) => at.floor);
  const floors = [
    ...new Set([...walked, ...scene.anchors.map((a) => a[3]), ...(scene.plan ?? []).map((f) => f.floor)]),
  ].filter((f) => f !== null);
  if (!floors.includes(view.floor)) view.floor = floors[0] ?? null;
  const people = scene.people.filter(isDrawn),
    anchors = scene.anchors.filter((anchor) => anchor[3] === view.floor);
  Object.assign(view, { width: $("map").clientWidth, height: $("map").clientHeight });
  const before = JSON.stringify(view);
  if (view.fitting) fit(people, anchors);
  $("map").classList.toggle("gliding", gliding && before === JSON.stringify(view));
  drawPlan();
  sync(
    $("anchors"),
    () => "path",
    anchors,
    (_, i) => i,
    (node, [kind, x, y]) => fill(set(node, { d: `M${toScreen(x, y)}m0-5l5 5-5 5-5-5z` }), [["title", {}, kind]]),
  );
  drawPeople(people);
  drawList();
  sync(
    $("floors"),
    () => "button",
    floors.length > 1 ? floors.sort((a, b) => b - a) : [],
    (floor) => floor,
    (node, floor) => {
      set(
        node,
        { "aria-pressed": floor === view.floor },
        `Floor ${floor} · ${walked.filter((own) => own === floor).length}`,
      );
      node.onclick = () => ((view.floor = floor), draw());
    },
  );
  const decade = 10 ** Math.floor(Math.log10(120 / view.scale));
  const metres = [5, 2, 1].map((n) => n * decade).find((length) => length * view.scale <= 120);
  set($("scale"), { style: `width: ${metres * view.scale}px` }, `${+metres.toPrecision(1)} m`);
}
