// Keeping elements in step with data. Ids and notes only ever become text nodes.

export const $ = (id) => document.getElementById(id);

export function set(node, attributes, text) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  if (text !== undefined && node.textContent !== text) node.textContent = text;
  return node;
}

// Gives `parent` one child for each item. A child lasts as long as its key, so that it can glide and keep the focus.
export function sync(parent, items, { tag, key, update }) {
  const old = new Map([...parent.children].map((child) => [child.key, child]));
  const children = items.map((item, i) => {
    const own = key(item, i);
    const child = old.get(own) ?? document.createElementNS(parent.namespaceURI, tag ?? item[0]);
    child.key = own;
    old.delete(own);
    update(child, item);
    return child;
  });
  for (const child of old.values()) child.remove();
  children.forEach((child, i) => {
    if (parent.children[i] !== child) parent.insertBefore(child, parent.children[i] ?? null);
  });
}

// Each part is a tag, its attributes and perhaps a text; or else false, for none.
export function fill(parent, parts) {
  const update = (node, [, attributes, text]) => set(node, attributes, text);
  sync(parent, parts.filter(Boolean), { key: ([tag], i) => tag + i, update });
}

// As `Map.groupBy`, which phones of a few years ago lack.
export function groupBy(items, key) {
  const groups = new Map();
  for (const item of items) {
    if (!groups.has(key(item))) groups.set(key(item), []);
    groups.get(key(item)).push(item);
  }
  return groups;
}
