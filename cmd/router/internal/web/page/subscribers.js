// The subscribers' part of the page. What it shows follows from the address after the #:
// circuit=ID, or node=NAME, or neither for all, and for a list its search, order and offset.
import {plot} from "./charts.js";
import {element, fill, get, notify} from "./common.js";
import {brief, circuitTable, heading, link, nodeTable, plainTable, shareTable, talkerTable} from "./tables.js";

const period = 1000; // milliseconds between requests
const patience = 400; // milliseconds for which the answer to an earlier question stays
const pageSize = 20;
const part = document.getElementById("subscribers"), form = part.querySelector("form");
const [subject, listTitle, circuits, nodes, unmatched] = ["subject", "list-title", "circuits", "nodes", "unmatched"].map(id => document.getElementById(id));
const toggled = new Set(); // for nodeTable
let view = {}, shown, timer, asked = 0, pressing = false;

const offset = () => Math.max(parseInt(view.offset) || 0, 0);
const given = parameters => Object.fromEntries(Object.entries(parameters).filter(([, value]) => value));

function showSubject(state) {
  const c = view.circuit ? state.circuits[0] : state.nodes.find(node => node.name === view.node);
  subject.querySelector(".charts").hidden = !c;
  if (!c) {
    fill(subject.querySelector(".about"), element("nav", {}, link({}, "All subscribers")),
      element("h2", {}, view.circuit ? `There is no circuit “${view.circuit}”` : `There is no node “${view.node}”`));
    return fill(subject.querySelector(".details"));
  }
  const title = view.circuit ? `${c.id} ${c.name}` : c.name;
  document.title = title + " – Weir";
  fill(subject.querySelector(".about"), ...heading(title, c.parent, state.nodes, c.details?.diagnosis ?? c.diagnosis));
  fill(subject.querySelector(".details"), shareTable(c),
    talkerTable("busiest hosts", c.details?.hosts, state.host_names), talkerTable("busiest flows", c.details?.flows, state.flow_names),
    plainTable(["addresses"], (c.addresses ?? []).map(address => [address])),
    plainTable(["devices", "MAC"], (c.details?.devices ?? []).map(device => [device.name, device.mac])));
  for (const svg of subject.querySelectorAll("svg")) {
    const lines = ["down", "up"].map(direction => state.past.filter(s => s.age_seconds <= 300).map(s => [-s.age_seconds / 60, s[direction][svg.dataset.figure]]));
    plot(svg, lines, [-5, -4, -3, -2, -1, 0], v => v ? v + " min" : "now");
  }
}

function showList(state) {
  const first = offset(), last = first + state.circuits.length, page = (to, text) => link(given({...view, offset: to}), text);
  const count = view.search ? `${state.matches} ${state.matches === 1 ? "match" : "matches"}` : `${state.matches} circuit${state.matches === 1 ? "" : "s"}`;
  fill(circuits,
    element("p", {class: "pages"}, state.circuits.length < state.matches && last > first ? `${first + 1} to ${last} of ${count}` : count,
      first > 0 && element("span", {"data-key": "previous"}, page(Math.max(first - pageSize, 0), "previous")),
      last < state.matches && element("span", {"data-key": "next"}, page(last, "next"))),
    last > first && circuitTable(state.circuits));
}

function showUnmatched(state) {
  const {down, up} = state.unmatched ?? {down: {bps: 0, drops: 0}, up: {bps: 0, drops: 0}};
  fill(unmatched, element("h2", {}, "In no circuit"),
    element("p", {}, `${brief(down.bps / 1e6)} Mbit/s down · ${brief(up.bps / 1e6)} Mbit/s up · ${down.drops + up.drops} dropped`),
    talkerTable("busiest addresses", state.unmatched_busiest, state.unmatched_busiest_names));
}

function show(state) {
  const narrowed = Boolean(state && (view.circuit || view.node));
  shown = state;
  part.hidden = !state;
  subject.hidden = !narrowed;
  unmatched.hidden = document.querySelector("main").hidden = narrowed;
  circuits.hidden = nodes.hidden = form.querySelector(".order").hidden = Boolean(view.circuit);
  if (!narrowed) document.title = "Weir";
  if (!state) return;
  fill(listTitle, view.circuit ? "Find another circuit" : view.node ? "Circuits below it" : "Circuits");
  if (narrowed) showSubject(state);
  if (view.circuit) return;
  showList(state);
  const tree = nodeTable(state.nodes, view.node ?? "", toggled);
  fill(nodes, tree && element("h2", {}, view.node ? "Nodes below it" : "Nodes"), tree);
  showUnmatched(state);
}

// withdraw takes away what could be read as the answer to the present question.
function withdraw(text) {
  shown = undefined;
  subject.hidden = true;
  circuits.hidden = false;
  fill(circuits, element("p", {class: "pages"}, text));
}

async function read() {
  const query = view.circuit ? {id: view.circuit, short: 1} : {node: view.node, search: view.search, order: form.order.value, offset: offset(), limit: pageSize};
  const name = given({circuit: view.circuit, node: !view.circuit && view.node});
  const [state, past] = await Promise.all([
    get("circuits.json?" + new URLSearchParams(given(query))),
    (name.circuit || name.node) && get("class-history.json?" + new URLSearchParams(name)),
  ]);
  return state && {nodes: [], ...state, past: past?.samples};
}

// selecting reports whether the user has selected something that new figures could move or change.
function selecting() {
  const selection = getSelection();
  return !selection.isCollapsed && [subject, circuits, nodes, unmatched].some(area => selection.containsNode(area, true));
}

// refresh asks again. After a new question it shows the answer whatever the user is doing.
async function refresh(newQuestion) {
  clearTimeout(timer);
  const mine = ++asked;
  if (newQuestion) timer = setTimeout(withdraw, patience, "Waiting for the router…");
  const state = await read().catch(() => undefined);
  if (mine !== asked) return;
  clearTimeout(timer);
  timer = setTimeout(refresh, period, false);
  const paused = Boolean(state && shown) && !newQuestion && selecting();
  notify("paused", paused ? "Paused while text is selected. Click anywhere to go on." : "");
  notify("circuits", state === undefined && !part.hidden ? "The subscribers cannot be looked up." : "");
  if (state === undefined) withdraw("No answer.");
  else if (newQuestion || !paused && !pressing) show(state);
}

// follow takes the view from the address.
function follow() {
  const before = view;
  view = given(Object.fromEntries(new URLSearchParams(location.hash.slice(1))));
  form.search.value = view.search ?? "";
  form.order.value = view.order ?? "traffic";
  if (view.circuit !== before.circuit || view.node !== before.node) scrollTo(0, 0);
  refresh(true);
}

form.oninput = () => {
  const leaving = view.circuit, order = form.order.value;
  view = given({node: view.node, search: form.search.value.trim(), order: order !== "traffic" && order});
  history[leaving ? "pushState" : "replaceState"](null, "", "#" + new URLSearchParams(view));
  refresh(true);
};
form.onsubmit = event => event.preventDefault();
nodes.onclick = event => {
  const key = event.target.dataset.toggle;
  if (!key) return;
  if (!toggled.delete(key)) toggled.add(key);
  if (shown) show(shown);
};
// A row that moved between a press and its release would take the click to another circuit.
part.onpointerdown = event => pressing = event.button === 0;
onpointerup = onpointercancel = ondragend = onblur = () => pressing = false;
onhashchange = follow;
follow();
