// What the parts of the page share: asking the router, and changing the document in place.

// get returns the JSON at a URL, or null if there is no content. It fails if the router is slow.
export async function get(url) {
  const reply = await fetch(url, {signal: AbortSignal.timeout(4000)});
  if (!reply.ok) throw new Error(reply.statusText);
  return reply.status === 204 ? null : reply.json();
}

// element leaves out the attributes and children that are undefined or false. A string stays text.
export function element(name, attributes, ...children) {
  const node = document.createElement(name), given = value => value !== undefined && value !== false;
  for (const [key, value] of Object.entries(attributes)) if (given(value)) node.setAttribute(key, value);
  node.append(...children.filter(given));
  return node;
}

// fill gives a parent these children. It changes what is there rather than replace it, so that
// the focus, a selection and a click that has begun all survive. Children with a data-key
// are matched by it, and the others by their order.
export function fill(parent, ...children) {
  const focused = document.activeElement;
  update(parent, element("div", {}, ...children));
  if (focused !== document.activeElement && focused?.isConnected) focused.focus({preventScroll: true}); // its row has moved
}

function update(parent, wanted) {
  const identity = node => node.nodeName + " " + (node.dataset?.key ?? "");
  const spare = Map.groupBy(parent.childNodes, identity);
  const nodes = [...wanted.childNodes].map(model => {
    const node = spare.get(identity(model))?.shift();
    if (!node) return model;
    if (node.nodeType === Node.TEXT_NODE) {
      if (node.data !== model.data) node.data = model.data;
      return node;
    }
    for (const name of node.getAttributeNames()) if (!model.hasAttribute(name)) node.removeAttribute(name);
    for (const {name, value} of model.attributes) if (node.getAttribute(name) !== value) node.setAttribute(name, value);
    update(node, model);
    return node;
  });
  for (const node of [...spare.values()].flat()) node.remove();
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

const notices = new Map();

// notify shows a text at the top of the window, wherever the page is scrolled to. An empty one takes it away.
export function notify(topic, text) {
  notices.set(topic, text);
  fill(document.getElementById("notices"), ...[...notices].filter(([, text]) => text).map(([topic, text]) => element("p", {"data-key": topic}, text)));
}
