// An unbalanced feeder's voltages and loading by phase, and its taps. A span is [lowest, highest].
const MOST_DEPTHS = 60, TAP_COLOURS = 6;
const spanInWords = (span, digits = 4) => span ? [...new Set(span.map(v => number(v, digits)))].join(" to ") : "–";
const percent = span => span ? `${number(100 * span[1])}%` : "–";
const joined = (one, other) => one && other ? [Math.min(one[0], other[0]), Math.max(one[1], other[1])] : one ?? other;

// The name of the leg whose voltage this is, to stand beside it in the tree.
const legWith = (legs, voltage) => Object.keys(legs ?? {}).find(name => legs[name].includes(voltage)) ?? "";

function busByPhase({ legs, taps }) {
  return Object.fromEntries([
    ...Object.entries(legs).map(([name, span]) => [`Voltage ${name}`, `${spanInWords(span)} pu`]),
    ...Object.entries(taps).map(([name, span]) => [`Tap ${name}`, `${spanInWords(span)} pu`]),
  ]);
}

const lineByPhase = ({ loading }) =>
  Object.fromEntries(Object.entries(loading ?? {}).map(([name, span]) => [`Loading ${name}`, `${percent(span)} of its rating`]));

// Each series is a style and a label.
function showLegend(svg, series) {
  const legend = svg.closest("figure").querySelector(".legend");
  legend.replaceChildren();
  for (const [style, label] of series) {
    const item = add(legend, "li");
    add(item, "i", { class: style });
    item.append(label);
  }
}

function fill(body, rows) {
  body.replaceChildren();
  for (const cells of rows) {
    const row = add(body, "tr");
    for (const text of cells) add(row, "td", {}, text);
  }
}

// Draws an area for each phase, from its spans at these places of the axis. In a day, each span
// holds for a `width` of one slot.
function plotPhases(svg, feeder, axis, places, names, spansOf, width) {
  const phases = feeder.phases.map(phase => ({ ...phase, spans: spansOf(phase.name) })).filter(({ spans }) => spans.some(Boolean));
  const edge = (spans, end) => spans.flatMap((span, n) => span ? [-1, 1].map(side => [places[n] + side * width / 2, span[end]]) : []);
  const areas = phases.map(({ style, spans }) => [`${style} area edged`, [...edge(spans, 1), ...edge(spans, 0).reverse()]]);
  const limits = areas.length ? feeder.limits_pu.map(limit => ["limit dashed", [[axis.first, limit], [axis.last, limit]]]) : [];
  plot(svg, axis, [...areas, ...limits], { x: places, names, series: phases.map(({ label, spans }) => [label, spans.map(span => spanInWords(span))]) });
  showLegend(svg, [...phases.map(({ style, label }) => [`${style} area`, label]), ["limit dashed", "the feeder's limit"]]);
}

function showProfile(feeder, state) {
  const deepest = Math.max(1, ...feeder.buses.map(bus => bus.cell[0])), step = Math.floor(deepest / MOST_DEPTHS) + 1;
  const depths = Array.from({ length: Math.floor(deepest / step) + 1 }, (_, n) => n * step);
  const spansOf = name => {
    const spans = depths.map(() => undefined);
    state.buses.forEach(({ legs }, row) => {
      const { cell: [depth], primary } = feeder.buses[row], place = Math.floor(depth / step);
      for (const [leg, span] of Object.entries(legs))
        if ((primary ?? leg) === name) spans[place] = joined(spans[place], span);
    });
    return spans;
  };
  const axis = { title: "lines from the substation", first: 0, last: deepest, ticks: [[0, 0], [100, deepest]] };
  plotPhases(byId("profile"), feeder, axis, depths, depths.map(depth => `depth ${depth}`), spansOf, 0);
}

function showPhasesOfDay(feeder, { slots }) {
  const axis = { ...feeder.time_axis, first: 0, last: feeder.slots };
  const [middles, names] = [slots.map(slot => slot.slot + 0.5), feeder.time_axis.names.slice(0, slots.length)];
  plotPhases(byId("day-voltages"), feeder, axis, middles, names, name => slots.map(slot => slot.legs[name]), 1);
  if (!feeder.regulators.length) return;
  const shown = feeder.regulators.slice(0, TAP_COLOURS);
  const steps = name => slots.flatMap(({ slot, taps }) => [slot, slot + 1].map(x => [x, taps[name]?.[0] ?? null]));
  plot(byId("day-taps"), axis, shown.map((name, n) => [`tap-${n}`, steps(name)]), {
    x: middles, names, series: shown.map(name => [name, slots.map(slot => spanInWords(slot.taps[name]))]),
  });
  showLegend(byId("day-taps"), shown.map((name, n) => [`tap-${n}`, name]));
}

function showPhases(feeder, state) {
  const { legs, loading, taps } = state.by_phase;
  fill(byId("by-phase"), feeder.phases.map(({ name, label }) => [label, spanInWords(legs[name]), percent(loading[name])]));
  if (feeder.regulators.length) fill(byId("taps"), feeder.regulators.map(name => [name, spanInWords(taps[name])]));
  showProfile(feeder, state);
  if (feeder.operates) showPhasesOfDay(feeder, state);
}
