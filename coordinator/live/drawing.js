"use strict";
// Names reach the page only as textContent, so they stay text.
const byId = id => document.getElementById(id);
const number = (value, digits = 1) =>
  value === null || value === undefined ? "–" : value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });

function size(bytes) {
  const [unit, scale] = [["GB", 1e9], ["MB", 1e6], ["kB", 1e3]].find(([, least]) => bytes >= least) ?? ["B", 1];
  return `${number(bytes / scale, scale > 1 ? 1 : 0)} ${unit}`;
}

function add(parent, tag, attributes = {}, text = "") {
  const child = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
  child.textContent = text;
  return parent.appendChild(child);
}

// Touching only what has changed keeps a thousand buses smooth.
function setClass(element, names) {
  if (element.getAttribute("class") !== names) element.setAttribute("class", names);
}

function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function describe(list, entries) {
  list.replaceChildren();
  for (const [name, value] of Object.entries(entries)) {
    const pair = add(list, "div");
    add(pair, "dt", {}, name);
    add(pair, "dd", {}, value);
  }
}

class Tree {
  constructor(svg, buses, choose, hasPhases) {
    const step = Math.max(hasPhases ? 62 : 46, 7 * Math.max(...buses.map(bus => bus.label.length)) + 8);
    const places = new Map(buses.map(({ name, cell }) => [name, [step * (cell[0] + 0.5), 46 * cell[1] + 28]]));
    const [width, height] = [0, 1].map(side => Math.max(...[...places.values()].map(at => at[side])));
    svg.setAttribute("viewBox", `0 0 ${width + step / 2} ${height + 28}`);
    svg.style.setProperty("--least", `${width + step / 2}px`);
    const [lines, dots] = [add(svg, "g"), add(svg, "g")];
    this.parts = buses.map((bus, row) => {
      const [x, y] = places.get(bus.name), above = places.get(bus.parent);
      const [line, own] = [add(lines, "g"), add(dots, "g")];
      const d = above ? `M${above}V${y}H${x}` : "";
      add(line, "path", { d, class: "reach" });
      add(own, "title", {}, bus.name);
      add(own, "text", { x, y: y - 12 }, bus.label);
      line.onclick = own.onclick = () => choose(row);
      const [path, dot] = [add(line, "path", { d }), add(own, "circle", { cx: x, cy: y, r: 7 })];
      return { x, y, bus, path, dot, volts: add(own, "text", { x, y: y + 21 }) };
    });
    this.svg = svg;
    this.marker = add(svg, "g", { class: "chosen" });
    add(this.marker, "circle", { r: 11 });
    add(this.marker, "path", { d: "M11 0h11M-11 0h-11M0 11v11M0 -11v-11" });
    this.markerLabel = add(this.marker, "text", { x: 13, y: -11 });
    new ResizeObserver(() => this.mark(this.row)).observe(svg);
  }

  // The marker keeps its size on the screen, however far a large feeder is scaled down.
  mark(row) {
    const { x, y, bus } = this.parts[this.row = row];
    this.marker.setAttribute("transform", `translate(${x} ${y}) scale(${1 / this.svg.getScreenCTM().a})`);
    setText(this.markerLabel, bus.label);
  }

  // Only the frame scrolls, so the control that is in use stays where it is.
  reveal() {
    const frame = this.svg.parentElement;
    const [own, around] = [this.marker.getBoundingClientRect(), frame.getBoundingClientRect()];
    if (own.left < around.left || own.right > around.right) frame.scrollLeft += own.left - around.left - around.width / 2;
    if (own.top < around.top || own.bottom > around.bottom) frame.scrollTop += own.top - around.top - around.height / 2;
  }

  show(buses) {
    const most = Math.max(1, ...buses.map(bus => bus.line?.bytes ?? 0));
    buses.forEach(({ state, lost, v_pu: [low, high], legs, line }, row) => {
      const { bus, path, dot, volts } = this.parts[row], [least, highest] = bus.limits_pu ?? [];
      const nearest = low - least < highest - high ? low : high;
      setClass(dot, state + (lost ? " lost" : ""));
      setText(volts, low === null ? "" : `${number(nearest, 3)} ${legWith(legs, nearest)}`.trim());
      setClass(volts, low < least - 1e-4 || high > highest + 1e-4 ? "volts beyond" : "volts");
      if (!line) return;
      const trouble = line.cut ? "cut" : line.loss || line.delay_ms ? "impaired" : "";
      setClass(path, trouble || `grade-${Math.ceil(4 * line.bytes / most)}`);
    });
  }
}

function ticks(low, high) {
  const rough = (high - low) / 4, decade = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].map(n => n * decade).find(n => n >= rough), first = Math.floor(low / step + 1e-9);
  const marks = Array.from({ length: Math.ceil(high / step - 1e-9) - first + 1 }, (_, n) => step * (first + n));
  return [marks, Math.max(0, -Math.floor(Math.log10(step)))];
}

// The axis has a title, its first and last values, and ticks as [percent, text]. Each series is a
// style and its points, which for an area go round its edge. `readout` is as readout.js takes it,
// but with its places as values of the axis.
function plot(svg, { title, first, last, ticks: labels }, series, readout) {
  const across = x => 100 * (x - first) / (last - first || 1);
  svg.parentElement.dataset.readout = JSON.stringify({ ...readout, x: readout.x.map(across) });
  svg.replaceChildren();
  series = series.map(([style, points]) => [style, points.filter(([, y]) => y !== null)]);
  const values = series.flatMap(([, points]) => points.map(([, y]) => y));
  if (!values.length) return add(svg, "text", { x: "50%", y: "50%", "text-anchor": "middle" }, "nothing yet");
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const [marks, digits] = ticks(low, Math.max(high, low + 1e-3 * Math.abs(low) + 0.01));
  const down = y => 100 * (marks.at(-1) - y) / (marks.at(-1) - marks[0]);
  for (const mark of marks) {
    const y = `${down(mark)}%`;
    add(svg, "line", { class: "grid", x2: "100%", y1: y, y2: y });
    add(svg, "text", { x: -6, y, dy: 4, "text-anchor": "end" }, number(mark, digits));
  }
  for (const [percent, text] of labels)
    add(svg, "text", { x: `${percent}%`, y: "100%", dy: 18, "text-anchor": "middle" }, text);
  add(svg, "text", { x: "50%", y: "100%", dy: 34, "text-anchor": "middle" }, title);
  const inner = add(svg, "svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none" });
  for (const [style, points] of series.filter(([, points]) => points.length)) {
    add(inner, "path", { class: style, d: `M${points.map(([x, y]) => [across(x), down(y)]).join(" ")}h0` });
    for (const [x, y] of points.length === 1 ? points : [])
      add(svg, "circle", { class: style, cx: `${across(x)}%`, cy: `${down(y)}%`, r: 3 });
  }
}
