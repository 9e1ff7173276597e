// The router as a whole, and its ports.
import {plot, ticks} from "./charts.js";
import {element, fill, get, notify} from "./common.js";

const period = 500, span = 60; // milliseconds between requests; seconds on a chart
let samples = []; // from history.json, the oldest first

const title = port => port.line && port.line !== port.name ? `${port.name} (${port.line})` : port.name;

function dropsOf(port) {
  const reasons = Object.entries(port.drops).filter(([, n]) => n > 0), total = reasons.reduce((sum, [, n]) => sum + n, 0);
  return `${total} dropped` + (total ? ` (${reasons.map(([reason, n]) => `${n} ${reason.replaceAll("_", " ")}`).join(", ")})` : "");
}

function showCounters(section, port, latest) {
  fill(section.querySelector("h2"), title(port) + (port.up ? "" : " (down)"));
  fill(section.querySelector(".settings"),
    [port.io, port.rate_bps ? port.rate_bps / 1e6 + " Mbit/s" : "not shaped", port.aqm, "limit " + port.limit].join(" · "));
  fill(section.querySelector(".now"), [
    latest && `sending ${latest.tx_mbit.toFixed(2)} Mbit/s`,
    latest?.delay && `queueing ${latest.delay.mean_ms.toFixed(1)} ms`,
    dropsOf(port),
    `${port.marked} marked`,
    port.from_kernel_packets && `${port.from_kernel_packets} from Linux`,
    port.unshaped_packets && `${port.unshaped_packets} sent unshaped`,
  ].filter(Boolean).join(" · "));
}

function showBusiest(table, talkers, names) {
  table.hidden = talkers.length === 0;
  const row = (talker, i) =>
    element("tr", {}, ...[names[i], (talker.bps / 1e6).toFixed(2), talker.flows, talker.queue_packets].map(cell => element("td", {}, cell)));
  fill(table.tBodies[0], ...talkers.map(row));
}

function showPort(section, state, i) {
  const port = state.ports[i], curve = state.curves[i], now = samples.at(-1)?.uptime_seconds;
  showCounters(section, port, samples.at(-1)?.ports[i]);
  showBusiest(section.querySelector(".busiest"), port.busiest ?? [], state.busiest_names[i]);
  const overTime = (selector, ...figures) => {
    const lines = figures.map(figure => samples.map(s => [s.uptime_seconds - now, figure(s.ports[i])]));
    plot(section.querySelector(selector), lines, [-60, -45, -30, -15, 0], v => v ? v + " s" : "now");
  };
  overTime(".delay", p => p.delay?.mean_ms, p => p.delay?.p99_ms);
  overTime(".queue", p => p.queue_packets, p => p.avg_queue);
  overTime(".rates", p => p.tx_mbit, p => p.rx_mbit);
  const svg = section.querySelector(".curve");
  svg.parentNode.hidden = !curve;
  if (curve) {
    const on = curve.find(p => p.At >= port.avg_queue) ?? curve.at(-1);
    plot(svg, [curve.map(p => [p.At, p.P])], ticks(curve.at(-1).At), String, [on.At, on.P]);
  }
}

function showWarnings(state) {
  const bypassed = state.firewall_bypassed ? ["Forwarded packets skip " + state.firewall_bypassed.join(", ")] : [];
  // A file of subscribers can give a screenful. Its warnings come first in the status, and matter least.
  const warnings = [...state.warnings ?? [], ...bypassed].map(text => element("p", {}, text)), most = 3;
  const rest = warnings.splice(0, Math.max(warnings.length - most, 0)), more = document.getElementById("more");
  fill(document.getElementById("alerts"), ...warnings);
  more.hidden = rest.length === 0;
  fill(more, element("summary", {}, `${rest.length} more`), ...rest);
  const down = state.ports.filter(port => !port.up && port.line !== port.name).map(port => port.name);
  notify("link", down.length ? `The link of ${down.join(" and ")} is down.` : "");
}

function show(state) {
  const main = document.querySelector("main");
  if (main.children.length !== state.ports.length) {
    const template = document.querySelector("template").content.firstElementChild;
    main.replaceChildren(...state.ports.map(() => template.cloneNode(true)));
  }
  const load = samples.at(-1)?.worker_load.map(share => (100 * share).toFixed(0) + "%").join(", ");
  fill(document.getElementById("summary"),
    [`${state.mode} mode`, `up ${Math.floor(state.uptime_seconds)} s`, load && "worker load " + load].filter(Boolean).join(" · "));
  fill(document.getElementById("path"), {
    fast: "Packets take the fast path.",
    linux: `Linux forwards, because of ${state.path_reasons?.join(", ")}. The ports still shape what they send; what they receive is not counted.`,
  }[state.path] ?? "");
  showWarnings(state);
  state.ports.forEach((_, i) => showPort(main.children[i], state, i));
}

// read returns the router's state, and brings samples up to date.
async function read() {
  const state = await get("live.json"), last = samples.at(-1);
  // The same router may answer with a state that it cached just before the last sample.
  const restarted = last && (state.uptime_seconds < last.uptime_seconds - 1 || state.ports.length !== last.ports.length);
  if (restarted) samples = [];
  const history = await get("history.json?since=" + (samples.at(-1)?.uptime_seconds ?? 0));
  samples.push(...history.samples);
  samples = samples.filter(s => s.uptime_seconds >= samples.at(-1).uptime_seconds - span);
  return state;
}

async function refresh() {
  const state = await read().catch(() => null);
  setTimeout(refresh, period);
  notify("router", state ? "" : "The router is not answering. These figures are old.");
  if (state) show(state);
  else samples = []; // the next answer may come from a new router
}
refresh();
