// The tables of circuits and nodes, and the parts of the view of one.
import {element} from "./common.js";

export const brief = n => n === 0 ? "0" : n.toFixed(n >= 100 ? 0 : n >= 10 ? 1 : 2);
const megabits = bps => bps ? bps / 1e6 : "–";
const millis = seconds => seconds ? brief(1000 * seconds) : "–";

// isolated keeps a name in a right-to-left script from moving its neighbours.
const isolated = text => element("bdi", {}, text);

// link leads to the view that has these parameters.
export const link = (parameters, ...children) => element("a", {href: "#" + new URLSearchParams(parameters)}, ...children);
const nodeLink = name => name ? link({node: name}, isolated(name)) : "";

const rate = share => brief(share.bps / 1e6) + (share.max_bps ? " of " + megabits(share.max_bps) : "");
const figures = [
  {label: "down, Mbit/s", text: c => rate(c.down), share: c => c.down},
  {label: "up, Mbit/s", text: c => rate(c.up), share: c => c.up},
  {label: "queueing, ms", text: c => brief(1000 * Math.max(c.down.delay_seconds, c.up.delay_seconds))},
  {label: "round trip, ms", text: c => millis(c.down.rtt_seconds)},
  {label: "line loss, %", text: c => brief(100 * Math.max(c.down.subscriber_loss, c.up.subscriber_loss))},
  {label: "drops", text: c => c.down.drops + c.up.drops},
];

function figureCell(figure, c) {
  const share = figure.share?.(c), used = share?.max_bps ? `--used: ${Math.min(100 * share.bps / share.max_bps, 100).toFixed(0)}%` : undefined;
  return element("td", {"data-label": figure.label, class: share && "rate", style: used}, figure.text(c));
}

const textCell = (...children) => element("td", {class: "text"}, ...children);
const classRow = (key, c, ...cells) => element("tr", {"data-key": key}, ...cells, ...figures.map(figure => figureCell(figure, c)));
const table = (attributes, titles, rows) => element("table", attributes, element("thead", {}, element("tr", {}, ...titles)), element("tbody", {}, ...rows));
const classTable = (titles, rows) => table({class: "classes"},
  [...titles.map(title => element("th", {class: "text"}, title)), ...figures.map(figure => element("th", {class: figure.share && "rate"}, figure.label))], rows);

export function circuitTable(circuits) {
  const addresses = c => c.addresses.slice(0, 2).join(" ") + (c.addresses.length > 2 ? " …" : "");
  return classTable(["circuit", "parent", "addresses"], circuits.map(c => classRow(c.id, c,
    textCell(link({circuit: c.id}, element("b", {}, isolated(c.id)), " ", isolated(c.name))), textCell(nodeLink(c.parent)), textCell(addresses(c)))));
}

const fewNodes = 30; // a tree of up to this many starts unfolded
const mostSiblings = 200; // until the user asks for all

// nodeTable shows the nodes below one, in the file's order. toggled has the data-toggle of each button that was pressed.
export function nodeTable(nodes, top, toggled) {
  const children = Map.groupBy(nodes, node => node.parent), rows = [];
  const add = (parent, depth) => {
    const all = children.get(parent), shown = toggled.has("all " + parent) ? all : all.slice(0, mostSiblings);
    for (const node of shown) {
      const inner = children.has(node.name), open = inner && (nodes.length <= fewNodes) !== toggled.has("fold " + node.name);
      const fold = element("button", {
        class: "fold", "data-toggle": "fold " + node.name, "aria-label": "the nodes below " + node.name, "aria-expanded": String(open),
        style: !inner && "visibility: hidden",
      }, open ? "▾" : "▸");
      const name = textCell(fold, nodeLink(node.name), " ", element("span", {class: "quiet"}, `(${node.circuits} circuit${node.circuits === 1 ? "" : "s"})`));
      name.style.paddingLeft = Math.min(depth, 8) + "em";
      rows.push(classRow(node.name, node, name));
      if (open) add(node.name, depth + 1);
    }
    if (shown.length < all.length) {
      rows.push(element("tr", {}, textCell(element("button", {"data-toggle": "all " + parent}, `Show the other ${all.length - shown.length}`))));
    }
  };
  if (!children.has(top)) return undefined;
  add(top, 0);
  return classTable(["node"], rows);
}

// plainTable takes rows of texts, and is undefined if there are none.
export function plainTable(titles, rows) {
  const cells = (name, texts) => texts.map(text => element(name, {}, text));
  return rows.length ? table({"data-key": titles[0]}, cells("th", titles), rows.map(row => element("tr", {}, ...cells("td", row)))) : undefined;
}

export const talkerTable = (title, talkers = [], names) => plainTable([title, "Mbit/s"], talkers.map((talker, i) => [names[i], brief(talker.bps / 1e6)]));

// shareTable has all the figures of a circuit or a node.
export function shareTable(c) {
  const both = (label, text) => [label, text(c.down), text(c.up)];
  return plainTable(["", "down", "up"], [
    both("now, Mbit/s", s => brief(s.bps / 1e6)),
    both("minimum, Mbit/s", s => megabits(s.min_bps)),
    both("maximum, Mbit/s", s => megabits(s.max_bps)),
    both("queueing, ms", s => brief(1000 * s.delay_seconds)),
    ["round trip to the subscriber, ms", millis(c.down.rtt_seconds), ""],
    ["round trip to the Internet, ms", "", millis(c.up.rtt_seconds)],
    both("lost on the subscriber's side, %", s => brief(100 * s.subscriber_loss)),
    both("TCP retransmits", s => s.retransmits),
    both("dropped", s => s.drops),
    both("marked", s => s.marked),
  ]);
}

// heading names a circuit or a node, with the way to it from the top, and says what slows it.
export function heading(title, parent, nodes, diagnosis) {
  const parents = new Map(nodes.map(node => [node.name, node.parent])), trail = [];
  for (let name = parent; name; name = parents.get(name)) trail.unshift(" › ", nodeLink(name));
  return [
    element("nav", {"aria-label": "the nodes above"}, link({}, "All subscribers"), ...trail),
    element("h2", {}, isolated(title)),
    element("p", {class: "diagnosis" + (diagnosis.cause === "none" ? "" : " trouble")}, diagnosis.text),
  ];
}
