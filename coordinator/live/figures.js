// The words and figures that head the page. At the end they are those of summary.json.
const inKw = value => value === null || value === undefined ? "–" : `${number(value, 2)} kW`;
const counted = (count, noun) => `${number(count, 0)} ${noun}${count === 1 ? "" : "s"}`;

function verdictOf(state) {
  const { outcome, phase, planning_from: planningFrom } = state, slot = state.slots.length;
  if (outcome) return { ...outcome, headline: `Ended: ${outcome.headline}` };
  if (phase === "waiting") return { style: "plain", headline: "Waiting for Start", details: [] };
  const isPaused = phase === "held" && !state.stepping, details = [];
  const headline = isPaused ? "Paused" : { running: "Running", slow: "Running slowly", held: "Stepping" }[phase];
  if (state.missed_slots) details.push(`Missed ${number(state.missed_kwh, 2)} kWh so far, in ${counted(state.missed_slots, "slot")}.`);
  if (planningFrom === 0) details.push("Planning the day. A step is one iteration.");
  else if (planningFrom) details.push(`Planning the rest of the day, from slot ${planningFrom}.`);
  else if (state.next_request && isPaused) details.push(`A step delivers slot ${slot}${state.plan_is_due ? ", after planning the rest of the day again" : ""}.`);
  return { style: isPaused || state.missed_slots ? "warn" : "solving", headline, details: [details.join(" ")] };
}

function figuresOf(feeder, state) {
  const { outcome } = state;
  const traffic = outcome?.bytes ?? state.buses.reduce((sum, bus) => sum + (bus.line?.bytes ?? 0), 0);
  if (!outcome) {
    const own = state.plans.length ? dayFigures(feeder, state) : searchFigures(feeder, state.checks.at(-1));
    return { ...own, Iteration: number(state.iteration, 0), Seconds: number(state.seconds), Traffic: size(traffic) };
  }
  const isDay = outcome.missed_kwh !== null;
  const band = Object.entries({ ...bandFigures(feeder, outcome), Iterations: number(outcome.iterations, 0) });
  return {
    ...(isDay && dayFigures(feeder, state)),
    ...Object.fromEntries(band.map(([name, text]) => [isDay ? `First plan: ${name.toLowerCase()}` : name, text])),
    [outcome.virtual_s === null ? "Seconds" : "Virtual seconds"]: number(outcome.virtual_s ?? outcome.solve_s),
    Traffic: size(traffic),
  };
}

// From the agents' latest check, whose iterate may still break limits.
function searchFigures(feeder, check) {
  if (feeder.utility === "reserve")
    return { "Unproved revenue": number(check?.revenue, 2), "Bound on revenue": number(check?.revenue_bound, 2), "Safe revenue": number(check?.safe_revenue, 2) };
  const where = feeder.power_flow === "ac" ? " at the devices" : "";
  return { [`Unproved width${where}`]: inKw(check?.width_kw), [`Bound${where}`]: inKw(check?.bound_kw), [`Safe width${where}`]: inKw(check?.safe_width_kw) };
}

function bandFigures(feeder, outcome) {
  if (!outcome.has_band) return { Band: "none to offer" };
  const figures = {}, isAc = feeder.power_flow === "ac";
  if (feeder.utility === "reserve") {
    figures["Revenue"] = number(outcome.revenue, 2);
    figures["Bound on revenue"] = number(outcome.revenue_bound, 2);
  }
  figures[isAc ? "Width at the meter" : "Width"] = inKw(outcome.geomean_width_kw);
  if (isAc) figures["Width at the devices"] = inKw(outcome.device_width_kw);
  if (outcome.bound_kw !== null) figures[isAc ? "Bound at the devices" : "Bound"] = inKw(outcome.bound_kw);
  if (outcome.proved_gap_in_words) figures["Proved gap"] = outcome.proved_gap_in_words;
  return figures;
}

function dayFigures(feeder, { outcome, slots, plans, missed_kwh: missedKwh }) {
  const figures = { "Missed energy": `${number(outcome?.missed_kwh ?? missedKwh, 2)} kWh` };
  if (outcome) figures["Limits breached"] = number(outcome.device_breaches + outcome.network_breaches, 0);
  figures["Slots delivered"] = `${slots.length} of ${feeder.requested_slots}`;
  if (!outcome) figures["Width now on offer"] = inKw(plans.at(-1).geomean_width_kw);
  const adopted = plans.slice(1).filter(plan => plan.outcome === "adopted");
  if (plans.length > 1) figures["New plans adopted"] = `${adopted.length} of ${plans.length - 1}`;
  return figures;
}

function eventInWords(entry) {
  const { event } = entry;
  if ("probability" in entry) return `${event} of ${+(100 * entry.probability).toFixed(6)}%`;
  if ("ms" in entry) return `${event} of ${entry.ms} ms`;
  if ("share" in entry) return `${event} moved to ${number(100 * entry.share, 0)}%`;
  if ("p_kw" in entry) return `${event} moved to ${number(entry.p_kw)} kW`;
  if ("lasted_slots" in entry) return `${event} after ${counted(entry.lasted_slots, "slot")}`;
  if ("lasted_s" in entry) return `${event} after ${number(entry.lasted_s, 2)} s`;
  return event === "request" ? "request handed back" : event;
}
