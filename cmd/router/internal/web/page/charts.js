// Line charts in SVG.

function shape(parent, name, attributes, text) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const key in attributes) node.setAttribute(key, attributes[key]);
  if (text !== undefined) node.textContent = text;
  parent.append(node);
}

// ticks returns round values from 0 up to at least most.
export function ticks(most) {
  const unit = 10 ** Math.floor(Math.log10(most / 4));
  const step = [1, 2, 5, 10].map(f => f * unit).find(s => most / s <= 5);
  return Array.from({length: Math.ceil(most / step - 1e-9) + 1}, (_, i) => Number((i * step).toPrecision(6)));
}

// plot draws lines of [x, y] points. A y that is undefined leaves a gap.
export function plot(svg, lines, xs, xLabel, dot) {
  const ys = ticks(Math.max(1, ...lines.flat().map(p => p[1] ?? 0)));
  const x = v => 44 + 334 * (v - xs[0]) / (xs.at(-1) - xs[0]), y = v => 168 - 158 * v / ys.at(-1);
  svg.replaceChildren();
  for (const v of ys) {
    shape(svg, "line", {x1: 44, x2: 378, y1: y(v), y2: y(v)});
    shape(svg, "text", {x: 39, y: y(v) + 4, "text-anchor": "end"}, v);
  }
  for (const v of xs) shape(svg, "text", {x: x(v), y: 186, "text-anchor": "middle"}, xLabel(v));
  for (const line of lines) {
    // After a gap the path moves, and draws a line of no length so that a lone point shows.
    const step = ([px, py], i) => py === undefined ? "" : line[i - 1]?.[1] === undefined ? `M${x(px)},${y(py)}h0` : `L${x(px)},${y(py)}`;
    shape(svg, "path", {d: line.map(step).join("")});
  }
  if (dot) shape(svg, "circle", {cx: x(dot[0]), cy: y(dot[1]), r: 5});
}
