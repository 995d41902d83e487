// Text reaches the page only as text nodes. Nothing here, or anywhere, parses HTML.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

export function svgElement(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

export function setText(target, text, className) {
  if (target.textContent !== text) target.textContent = text;
  if (className !== undefined && target.className !== className) target.className = className;
}

// Keeps what has not changed, so that a refresh takes away no focus, selection or click.
export function setChildren(target, ...children) {
  const made = element("div", "", ...children).childNodes;
  const old = target.childNodes;
  if (made.length !== old.length || [...made].some((child, i) => !child.isEqualNode(old[i]))) {
    target.replaceChildren(...made);
  }
}

// One child for each item, in order. A child lives as long as its key does.
export function setList(target, items, keyOf, create, update = () => {}) {
  const old = new Map([...target.children].map((child) => [child.dataset.key, child]));
  const children = items.map((item) => {
    const key = String(keyOf(item));
    const child = old.get(key) ?? create(item);
    old.delete(key);
    child.dataset.key = key;
    update(child, item);
    return child;
  });
  old.forEach((child) => child.remove());
  let next = target.firstElementChild;
  for (const child of children) {
    if (child === next) next = next.nextElementSibling;
    else target.insertBefore(child, next);
  }
}

// The address holds the site and the open node, so that a view can be bookmarked.
export const place = () => new URLSearchParams(location.hash.slice(1));

export function nodeLink(site, name, ...children) {
  const link = element("a", "", ...(children.length ? children : [name]));
  link.href = `#${new URLSearchParams({ site, node: name })}`;
  return link;
}
