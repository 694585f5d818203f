// Builds elements. A string only ever becomes text.

export const $ = (id) => document.getElementById(id);

// `kind` is a tag, which may have classes: "p.note".
export function make(kind, ...children) {
  const [tag, ...classes] = kind.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.classList.add(...classes);
  element.append(...children.flat().filter(Boolean));
  return element;
}

export function table(headers, rows, kind = "table") {
  const row = (tag, cells) => make("tr", cells.map((cell) => make(tag, cell)));
  return make(kind, make("thead", row("th", headers)), make("tbody", rows.map((cells) => row("td", cells))));
}

// Replaces the children only if they differ, and keeps the focus, so that a refresh disturbs nobody.
export function fill(parent, ...children) {
  const fresh = [...make("div", ...children).childNodes];
  const old = parent.childNodes;
  if (fresh.length === old.length && fresh.every((node, n) => node.isEqualNode(old[n]))) return;
  const focused = parent.contains(document.activeElement) && document.activeElement.id;
  parent.replaceChildren(...fresh);
  if (focused) $(focused)?.focus({ preventScroll: true });
}

// `entries` are a chart's class and what it means.
export const legendItems = (entries) => entries.map(([kind, text]) => make("li", make(`span.swatch.${kind}`), text));
