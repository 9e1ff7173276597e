// The subscribers' part of the live page. It uses element() of live.html.
"use strict";
(() => {
  const period = 1000; // milliseconds between requests
  const fewNodes = 30; // a tree of up to this many starts unfolded
  const mostSiblings = 50;
  const part = document.getElementById("subscribers"), form = part.querySelector("form");
  const toggled = new Set(); // the nodes that the user has folded or unfolded
  let state, timer, asked = 0, pressing = false;

  const brief = n => n === 0 ? "0" : n.toFixed(n >= 100 ? 0 : n >= 10 ? 1 : 2);
  const traffic = c => c.down.bps + c.up.bps;

  // isolated keeps a name in a right-to-left script from moving its neighbours.
  const isolated = text => element("bdi", text);

  function figures(share) {
    const rate = element("td", brief(share.bps / 1e6));
    rate.className = "used";
    if (share.max_bps) rate.style.setProperty("--used", Math.min(100 * share.bps / share.max_bps, 100) + "%");
    const rest = [share.max_bps ? share.max_bps / 1e6 : "–", brief(1000 * share.delay_seconds), share.drops];
    return [rate, ...rest.map(cell => element("td", cell))];
  }

  const row = (c, ...cells) => element("tr", ...cells, ...figures(c.down), ...figures(c.up));

  function textCell(...children) {
    const cell = element("td", ...children);
    cell.className = "text";
    return cell;
  }

  function button(label, key, action) {
    return Object.assign(element("button", label), {type: "button", name: key, onclick: action});
  }

  function nodeRow(node, depth, open) {
    const fold = button(open ? "▾" : "▸", "fold " + node.name, () => {
      if (!toggled.delete(node.name)) toggled.add(node.name);
      show();
    });
    fold.ariaLabel = "the nodes below " + node.name;
    fold.ariaExpanded = open;
    if (open === undefined) fold.style.visibility = "hidden";
    const name = textCell(fold, button(isolated(node.name), "find " + node.name, () => {
      form.search.value = node.name;
      refresh();
    }));
    name.style.paddingLeft = Math.min(depth, 12) + "em";
    return row(node, name, element("td", node.circuits));
  }

  // treeRows keeps the file's order, so that rows stay put. Of too many siblings it shows the busiest.
  function treeRows(nodes) {
    const children = Map.groupBy(nodes, node => node.parent), rows = [];
    const add = (parent, depth) => {
      const all = children.get(parent);
      const busiest = new Set(all.toSorted((a, b) => traffic(b) - traffic(a)).slice(0, mostSiblings));
      for (const node of all.filter(node => busiest.has(node))) {
        const open = children.has(node.name) ? (nodes.length <= fewNodes) !== toggled.has(node.name) : undefined;
        rows.push(nodeRow(node, depth, open));
        if (open) add(node.name, depth + 1);
      }
      if (all.length > mostSiblings) rows.push(element("tr", textCell(`and ${all.length - mostSiblings} with less traffic`)));
    };
    if (nodes.length) add("", 0);
    return rows;
  }

  function fill(selector, rows) {
    const table = part.querySelector(selector);
    table.hidden = rows.length === 0;
    table.tBodies[0].replaceChildren(...rows);
  }

  function show() {
    part.hidden = !state;
    if (!state) return;
    const focused = document.activeElement, nodes = state.nodes ?? [], circuits = state.circuits ?? [];
    fill(".tree", treeRows(nodes));
    if (!focused.isConnected) [...part.querySelectorAll(".tree button")].find(b => b.name === focused.name)?.focus();
    const addresses = c => (c.addresses ?? []).slice(0, 3).join(" ") + (c.addresses?.length > 3 ? " …" : "");
    fill(".circuits", circuits.map(c => row(c, ...[c.id, c.name, c.parent, addresses(c)].map(text => textCell(isolated(text))))));
    part.querySelector(".count").textContent = `${circuits.length} of ${state.total} circuits`;
    const {down, up} = state.unmatched ?? {down: {bps: 0, drops: 0}, up: {bps: 0, drops: 0}};
    part.querySelector(".unmatched").textContent =
      `In no circuit: ${brief(down.bps / 1e6)} Mbit/s down · ${brief(up.bps / 1e6)} Mbit/s up · ${down.drops + up.drops} dropped`;
    fill(".strangers", (state.unmatched_busiest ?? []).map((talker, i) =>
      element("tr", textCell(state.unmatched_busiest_names[i]), element("td", brief(talker.bps / 1e6)))));
  }

  async function read() {
    const query = new URLSearchParams({search: form.search.value.trim(), order: form.order.value});
    const reply = await fetch("circuits.json?" + query, {signal: AbortSignal.timeout(5000)});
    return reply.status === 204 ? null : reply.json();
  }

  async function refresh() {
    clearTimeout(timer);
    const mine = ++asked, answer = await read().catch(() => state); // the page's alert says that the figures are old
    if (mine !== asked) return;
    timer = setTimeout(refresh, period);
    state = answer;
    // New rows would undo a click that has begun, or a selection that is to be copied.
    const selecting = getSelection().toString() && getSelection().anchorNode?.parentElement?.closest("#subscribers table");
    if (!pressing && !selecting) show();
  }

  part.onpointerdown = () => pressing = true;
  onpointerup = onpointercancel = () => pressing = false;
  form.oninput = refresh;
  form.onsubmit = event => event.preventDefault();
  refresh();
})();
