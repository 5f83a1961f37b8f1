// Describing elements, and bringing the page into line with a description.
//
// Elements are changed in place, so focus and scrolling outlive an update.
// Strings only ever become text nodes or attribute values: nothing is parsed as HTML.

const SVG = "http://www.w3.org/2000/svg";

/** Describe an element. Attributes named on... are handlers; one with a new id is a new element. */
export function h(tag, attributes, ...children) {
  const kept = children.flat(Infinity).filter((child) => child || child === 0);
  return { tag, attributes: attributes ?? {}, children: kept };
}

/** Make the children of an element match their descriptions. */
export function patch(parent, children) {
  let node = parent.firstChild;
  for (const child of children) {
    if (!matches(node, child)) {
      const made = create(parent, child);
      if (node) node.replaceWith(made);
      else parent.append(made);
      node = made;
    }
    if (child.tag) update(node, child);
    else if (node.data !== String(child)) node.data = child;
    node = node.nextSibling;
  }
  while (node) {
    const spare = node;
    node = node.nextSibling;
    spare.remove();
  }
}

function matches(node, child) {
  if (!node) return false;
  if (!child.tag) return node.nodeType === Node.TEXT_NODE;
  return node.localName === child.tag && node.id === (child.attributes.id ?? "");
}

function create(parent, child) {
  if (!child.tag) return document.createTextNode("");
  const drawn = child.tag === "svg" || parent.namespaceURI === SVG;
  return drawn ? document.createElementNS(SVG, child.tag) : document.createElement(child.tag);
}

function update(node, { attributes, children }) {
  const old = node.described ?? {};
  for (const name in { ...old, ...attributes }) {
    const value = attributes[name];
    if (name.startsWith("on")) node[name] = value ?? null;
    else if (name === "value" || name === "checked" || value === old[name]) continue;
    else if (value == null || (value === false && !name.startsWith("aria-"))) node.removeAttribute(name);
    else node.setAttribute(name, value);
  }
  node.described = attributes;
  patch(node, children);
  if ("checked" in attributes) node.checked = attributes.checked;
  if ("value" in attributes && node.value !== attributes.value) {
    node.value = attributes.value;
    if (node === document.activeElement && node.localName === "input") node.select();
  }
}

/** Join the names of the classes whose condition holds. */
export function classes(...names) {
  return names.filter(Boolean).join(" ") || null;
}
