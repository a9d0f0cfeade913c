// Drawing takes processor time from the agents, so the page asks often only after an action.
const POLL_MS = 100, IDLE_POLLS = 4, EAGER_MS = 1500, MOST_NAMED = 80;
let eagerUntil = 0;
const headers = { Authorization: `Bearer ${new URLSearchParams(location.search).get("token")}` };
let feeder, tree, state, chosen = 0, shown = "", isConnected = true;

async function ask(path, action) {
  const response = await fetch(`/api/${path}`, action ? { method: "POST", headers, body: JSON.stringify(action) } : { headers });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

// A refusal appears beside the control that caused it.
async function act(action, control) {
  if (action.action !== "start") eagerUntil = performance.now() + EAGER_MS;
  for (const refusal of document.querySelectorAll(".refusal")) setText(refusal, "");
  const group = control.closest(".controls");
  try {
    show(await ask("actions", action));
  } catch (error) {
    const refusal = group.querySelector(".refusal");
    setText(refusal, `Not done: ${error.message}`);
    refusal.scrollIntoView({ block: "nearest" });
  }
  if (!["impair", "request", "hand-back"].includes(action.action)) return;
  forgetEdits(group);
  showControls();
}

// An input takes the run's value whenever that changes. Until then, what was typed stays.
function follow(input, value) {
  if (input.dataset.followed !== String(value)) input.value = input.dataset.followed = value;
}

function forgetEdits(group) {
  for (const input of group.querySelectorAll("input")) delete input.dataset.followed;
}

const link = () => [feeder.buses[chosen].parent, feeder.buses[chosen].name];

function choose(row) {
  chosen = byId("bus").selectedIndex = row;
  tree.mark(row);
  tree.reveal();
  byId("line").hidden = !state.buses[row].line;
  forgetEdits(byId("line"));
  showChosen();
  showControls();
}

function move(event) {
  const { buses } = feeder, own = buses[chosen];
  const row = {
    ArrowLeft: buses.findIndex(bus => bus.name === own.parent),
    ArrowRight: buses.findIndex(bus => bus.parent === own.name && bus.cell[1] === own.cell[1]),
    ArrowUp: chosen - 1,
    ArrowDown: chosen + 1,
  }[event.key];
  if (row === undefined) return;
  event.preventDefault();
  if (buses[row]) choose(row);
  tree.marker.scrollIntoView({ block: "nearest", inline: "nearest" });
}

function showChosen() {
  const bus = feeder.buses[chosen], { state: doing, lost, iteration, v_pu, line } = state.buses[chosen];
  const own = state.buses[chosen], hasLimits = bus.limits_pu !== null;
  describe(byId("about-bus"), {
    Agent: `${doing}${lost ? ", given up" : ""}, iteration ${number(iteration, 0)}`,
    ...(own.legs ? busByPhase(own) : { Voltage: `${spanInWords(v_pu)} pu` }),
    ...(bus.primary && { "Split phase": `supplied from ${bus.primary}` }),
    Limits: hasLimits ? `${spanInWords(bus.limits_pu)} pu` : "none here",
    Devices: bus.devices.join(", ") || "none",
  });
  if (line) {
    setText(byId("line-name"), `Line ${link().join(" – ")}${line.cut ? ", cut" : ""}`);
    describe(byId("about-line"), {
      Traffic: `${size(line.bytes)}, ${number(line.messages, 0)} messages`,
      Dropped: number(line.dropped, 0),
      ...lineByPhase(own),
    });
  }
}

function showControls() {
  const { phase, request, next_request: next } = state, { state: doing, line } = state.buses[chosen];
  const isOver = phase === "ended" || !isConnected, isDown = ["dead", "paused"].includes(doing);
  const isOff = {
    start: phase === "running", hold: phase === "held" && !state.stepping, slow: phase === "slow",
    kill: isDown, pause: isDown, cut: line?.cut, mend: !line?.cut, "hand-back": !request,
  };
  // Not `disabled`, which would take the keyboard's focus away.
  for (const button of document.querySelectorAll("button"))
    button.ariaDisabled = isOver || Boolean(isOff[button.dataset.action]);
  for (const input of document.querySelectorAll(".controls input")) input.disabled = isOver;
  setText(document.querySelector(".main"), phase === "waiting" ? "Start" : "Run");
  if (line) {
    follow(byId("loss"), +(100 * line.loss).toFixed(6));
    follow(byId("delay"), line.delay_ms);
  }
  if (!feeder.operates) return;
  follow(byId("share"), request?.share ?? next?.share ?? 0.5);
  follow(byId("p-kw"), request?.p_kw ?? next?.p_kw.toFixed(1) ?? "");
  let words = "as planned";
  if (request) words = "share" in request ? `moved to ${number(100 * request.share, 0)}% of the band` : `moved to ${number(request.p_kw)} kW`;
  setText(byId("moved"), next && !isOver ? `${words}; ${number(next.p_kw)} kW in slot ${state.slots.length}` : words);
}

function showVerdict() {
  const { style, headline, details } = verdictOf(state);
  setClass(byId("verdict"), `verdict ${style}`);
  setText(byId("phase"), headline);
  byId("reason").replaceChildren();
  for (const detail of details) add(byId("reason"), "div", {}, detail);
  describe(byId("figures"), figuresOf(feeder, state));
}

function showChecks() {
  const { checks } = state;
  const [own, bound, safe] = feeder.utility === "reserve" ? ["revenue", "revenue_bound", "safe_revenue"] : ["width_kw", "bound_kw", "safe_width_kw"];
  const largest = Math.max(...checks.map(check => check[own]));
  const points = key => checks.map(check => [check.iteration, check[key] > 2 * largest ? null : check[key]]);
  const texts = key => checks.map(check => number(check[key], 2));
  const [first, last] = [checks[0]?.iteration, checks.at(-1)?.iteration];
  const axis = { title: "iteration", first, last, ticks: first === last ? [[0, first]] : [[0, first], [100, last]] };
  plot(byId("checks"), axis, [["lower", points(bound)], ["store", points(safe)], ["upper", points(own)]], {
    x: checks.map(check => check.iteration),
    names: checks.map(check => `iteration ${check.iteration}`),
    series: [["bound", texts(bound)], ["latest iterate", texts(own)], ["safe band", texts(safe)]],
  });
}

function showDay() {
  const { slots } = state;
  const steps = key => slots.flatMap(slot => [[slot.slot, slot[key]], [slot.slot + 1, slot[key]]]);
  const texts = key => slots.map(slot => number(slot[key], 2));
  const band = [...steps("p_up_kw"), ...steps("p_low_kw").reverse()];
  const series = [["band area", band], ["lower", steps("request_kw")], ["ink dashed", steps("metered_kw")]];
  plot(byId("day"), { ...feeder.time_axis, first: 0, last: feeder.slots }, series, {
    x: slots.map(slot => slot.slot + 0.5),
    names: feeder.time_axis.names.slice(0, slots.length),
    series: [
      ["on offer", slots.map(slot => `${number(slot.p_low_kw, 2)} to ${number(slot.p_up_kw, 2)}`)],
      ["requested", texts("request_kw")], ["metered", texts("metered_kw")], ["missed", texts("missed_kw")],
    ],
  });
}

function showEvents() {
  const body = byId("events"), key = JSON.stringify([state.events.length, state.events.at(-1)]);
  if (body.dataset.key === key) return;
  body.dataset.key = key;
  body.replaceChildren();
  for (const entry of [...state.events].reverse()) {
    const { seconds, iteration, slot, bus, link } = entry, row = add(body, "tr");
    const when = slot === undefined ? `iteration ${iteration}` : `slot ${slot}`;
    for (const text of [`${number(seconds, 2)} s`, when, eventInWords(entry), link ? `line ${link.join(" – ")}` : `bus ${bus}`])
      add(row, "td", {}, text);
  }
  if (!state.events.length) add(add(body, "tr"), "td", { class: "note" }, "none yet");
}

function show(latest) {
  const text = JSON.stringify(state = latest);
  if (text === shown) return;
  shown = text;
  tree.show(state.buses);
  for (const part of [showChosen, showControls, showVerdict, showChecks, showEvents]) part();
  if (feeder.operates) showDay();
  if (state.by_phase) showPhases(feeder, state);
}

function showDisconnected(error) {
  isConnected = false;
  if (tree) show({ ...state, buses: state.buses.map(bus => ({ ...bus, state: "unknown" })) });
  setClass(byId("verdict"), "verdict bad");
  setText(byId("phase"), "The run no longer answers");
  setText(byId("reason"), `The figures are the last that it gave. Its folder has the result. (${error.message})`);
}

function connect() {
  feeder.buses.forEach(bus => add(byId("bus"), "option", {}, bus.name));
  tree = new Tree(byId("tree"), feeder.buses, choose, Boolean(state.by_phase));
  const name = isNamed => byId("tree").classList.toggle("named", isNamed);
  name(byId("zooming").hidden = feeder.buses.length <= MOST_NAMED);
  byId("zoom").onchange = event => {
    name(event.target.checked);
    choose(chosen);
  };
  byId("bus").onchange = event => choose(event.target.selectedIndex);
  byId("frame").onkeydown = move;
  byId("line").onsubmit = event => {
    event.preventDefault();
    act({ action: "impair", link: link(), loss: byId("loss").value / 100, delay_ms: +byId("delay").value }, event.target);
  };
  if (feeder.operates) {
    byId("share").onchange = event => act({ action: "request", share: +event.target.value }, event.target);
    byId("request").onsubmit = event => {
      event.preventDefault();
      act({ action: "request", p_kw: +byId("p-kw").value }, event.target);
    };
  }
  for (const button of document.querySelectorAll("[data-action]")) {
    button.onclick = event => {
      const { action } = button.dataset, isSecondClick = event.detail > 1 && action === "restart";
      if (button.ariaDisabled === "true" || isSecondClick) return;
      if (button.closest("#line")) act({ action, link: link() }, button);
      else if (button.closest("aside")) act({ action, bus: feeder.buses[chosen].name }, button);
      else act({ action }, button);
    };
  }
}

(async () => {
  try {
    [feeder, state] = [await ask("feeder"), await ask("state")];
    connect();
    choose(Math.min(1, feeder.buses.length - 1));
    for (show(state); state.phase !== "ended"; show(await ask("state")))
      for (let waits = 0; waits < (performance.now() < eagerUntil ? 1 : IDLE_POLLS); waits++)
        await new Promise(resolve => setTimeout(resolve, POLL_MS));
  } catch (error) {
    showDisconnected(error);
  }
})();
