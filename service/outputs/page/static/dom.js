// All text reaches the document through `h`, as text nodes, so nothing a user wrote can become markup.

export const $ = (selector) => document.querySelector(selector);

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

/** h("td.number", {title: "…"}, children…). Attributes and children that are false or null are left out. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".").filter(Boolean);
  const element = document.createElement(tag);
  if (classes.length) element.className = classes.join(" ");
  if (children[0]?.constructor === Object) {
    for (const [name, value] of Object.entries(children.shift())) {
      if (value !== false && value != null) element.setAttribute(name, value);
    }
  }
  element.append(...present(children));
  return element;
}

export function table(headings, rows) {
  const heading = (text) => (text.startsWith("#") ? h("th.number", text.slice(1)) : h("th", text));
  return h("table", h("thead", h("tr", headings.map(heading))), h("tbody", rows));
}

/** Gives `parent` these children by changing only what differs, so that focus and selection survive. */
export function show(parent, ...children) {
  const wanted = present(children).map((child) => (child instanceof Node ? child : new Text(child)));
  const identity = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;
  const old = new Map();
  for (const node of parent.childNodes) old.set(identity(node), [...(old.get(identity(node)) ?? []), node]);
  const nodes = wanted.map((fresh) => {
    const kept = old.get(identity(fresh))?.shift();
    return kept ? update(kept, fresh) : fresh;
  });
  for (const node of [...old.values()].flat()) node.remove();
  nodes.forEach((node, index) => {
    if (parent.childNodes[index] !== node) parent.insertBefore(node, parent.childNodes[index] ?? null);
  });
}

function update(node, fresh) {
  if (node.isEqualNode(fresh)) return node;
  if (node instanceof Text) {
    node.data = fresh.data;
    return node;
  }
  for (const { name } of [...node.attributes]) if (!fresh.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of fresh.attributes) node.setAttribute(name, value);
  show(node, [...fresh.childNodes]);
  return node;
}

/** Calls `action(value, element)` for a click on any element in `parent` that has data-`name`. */
export function onClick(parent, name, action) {
  parent.addEventListener("click", ({ target }) => {
    const element = target.closest(`[data-${name}]`);
    if (element) action(element.dataset[name], element);
  });
}

/** Whether the dialog was closed with "yes". Unlike confirm(), it leaves the page running behind it. */
export function answered(dialog) {
  dialog.returnValue = "";
  if (!dialog.open) dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => resolve(dialog.returnValue === "yes"), { once: true });
  });
}
