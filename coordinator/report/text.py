"""The summary that a run prints."""

import shlex
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from feederflex.coordinator.analysis.ac_check import ADVICE
from feederflex.coordinator.analysis.theory_figures import theory_lines
from feederflex.coordinator.optimum.objective import objective_of
from feederflex.coordinator.report.day import day_ending
from feederflex.coordinator.report.firm_words import firm_in_words
from feederflex.coordinator.report.market import market_in_words
from feederflex.coordinator.report.recharge import recharge_lines
from feederflex.coordinator.results.figures import percent_in_words
from feederflex.coordinator.results.folder import REPORT, can_go_on
from feederflex.coordinator.results.phase_rows import in_order
from feederflex.coordinator.results.result import Result
from feederflex.coordinator.results.summary import input_warnings
from feederflex.coordinator.results.tables import setpoints_kw
from feederflex.scenarios.arrays import KW_PER_MW
from feederflex.scenarios.inputs.mistakes import listed
from feederflex.scenarios.staging import ASIDE

_BAND_ROWS = 12
_BAR_WIDTH = 24


def describe(result: Result) -> str:
    blocks: list[Iterable[str]] = [day_in_words(result), _outcome(result)]
    if result.deliverable or result.operation:
        blocks += [_band(result), _figures(result), market_in_words(result)]
    elif result.geomean_width_kw is not None:
        blocks.append([f"Unproved width: {result.geomean_width_kw:,.2f} kW. Do not offer it."])
    blocks += [_cost(result), _ending(result)]
    blocks.append(f"Warning: {text}" for text in input_warnings(result.summary))
    return "\n\n".join(text for block in blocks if (text := "\n".join(block)))


def stated_reason(result: Result) -> str:
    """Return the run's reason, corrected if it claims a proof of a width that was not maximised."""
    tolerance = result.summary.get("tolerance", 0)
    objective = objective_of(result.problem)
    if objective.maximises_merit:
        return result.reason
    claimed = f"proved within {100 * tolerance:g}% of the optimum"
    return result.reason.replace(claimed, objective.proof_in_words(tolerance))


def size_unit(size: float) -> tuple[str, float]:
    units = (("GB", 1e9), ("MB", 1e6), ("kB", 1e3))
    return next((unit for unit in units if size >= unit[1]), ("B", 1.0))


def size_in_words(size: float) -> str:
    unit, scale = size_unit(size)
    return f"{size / scale:.{0 if unit == 'B' else 1}f} {unit}"


def worst_delays(result: Result, most: int) -> list[tuple[str, list[float]]]:
    """Return the places that held the run up most, with their seconds in all and then by use."""
    if not result.delays or "time_spent_s" not in result.summary:
        return []
    rows = islice(zip(*result.delays.values(), strict=True), most)
    return [(f"line {a} to {b}" if b else f"bus {a}", seconds) for a, b, *seconds in rows]


def busiest_channels(result: Result, most: int) -> list[tuple[str, float]]:
    if not (table := result.channels):
        return []
    rows = zip(
        table["fault"], table["sender"], table["receiver"], table["utilisation"], strict=True
    )
    named = [(f"line {a} to {b}" if a else f"the medium of fault {n}", u) for n, a, b, u in rows]
    return sorted(named, key=lambda channel: -channel[1])[:most]


def day_in_words(result: Result) -> Iterator[str]:
    table, summary = result.operation, result.summary
    if not table:
        return
    missed = table["missed_kw"]
    yield f"{result.scenario.name}: {day_ending(summary, missed).headline}"
    if not len(missed):
        return
    worst = f"at most {missed.max():,.2f} kW, in slot {missed.argmax()}"
    yield f"Delivered  {len(missed):,} slots, and missed {summary['missed_kwh']:,.2f} kWh: {worst}"
    if not np.isnan(table["v_lowest_pu"]).all():
        span = f"{np.nanmin(table['v_lowest_pu']):.4f} to {np.nanmax(table['v_highest_pu']):.4f}"
        yield f"           at {span} pu, by the exact AC power flow"
    if outcomes := Counter(result.plans["outcome"][1:]):
        yield f"New plans  {', '.join(f'{count} {name}' for name, count in outcomes.items())}"
    count, shown = summary["device_breaches"] + summary["network_breaches"], summary["breaches"][:3]
    more = f"; and {count - 3} more" if count > 3 else ""
    yield f"Breaches   {'; '.join(shown) or 'none'}{more}"
    if hopeless := summary["out_of_reach"]:
        yield f"           ran flat out, since a limit was out of reach: {listed(hopeless)}"
    if summary["overruled"]:
        yield f"           stores left {summary['overruled']:,} set-points to keep their limits"


def _outcome(result: Result) -> Iterator[str]:
    if not result.operation:
        yield f"{result.scenario.name}: {result.status}: {stated_reason(result)}"
    elif result.status == "interrupted":
        yield f"The day was {result.reason}. Its first plan:"
    else:
        yield f"First plan: {result.status}: {stated_reason(result)}"
    if lost := result.summary["lost"]:
        yield f"At fallback: {listed(lost)}"
    if breaches := result.summary.get("ac_breaches"):
        yield "WARNING: this band holds only in the linear model. On the real feeder:"
        yield from (f"  {breach}" for breach in breaches)
        yield f"  {ADVICE}"


def _band(result: Result) -> Iterator[str]:
    scenario, width = result.scenario, result.width_kw
    slots, times = len(width), scenario.profiles.time
    step = -(-slots // _BAND_ROWS)
    yield (
        f"Flexibility band at bus {scenario.feeder.substation}, in kW towards the transmission grid"
        + (f" (one slot in {step} of {slots})" if step > 1 else "")
    )
    column = max(map(len, times or [""]))
    yield f"  slot  {'time' if times else '':{column}}{'lower':>11}{'upper':>11}{'width':>11}"
    for slot in range(0, slots, step):
        values = (result.p_low_kw[slot], result.p_up_kw[slot], width[slot])
        bar = "#" * round(_BAR_WIDTH * width[slot] / (width.max() or 1))
        cells = "".join(f"{value:11,.1f}" for value in values)
        yield f"  {slot:4}  {times[slot] if times else '':{column}}{cells}  {bar}".rstrip()


def _figures(result: Result) -> Iterator[str]:
    width = result.width_kw
    problem = result.problem.with_fallback(result.summary["lost"])
    weights = problem.weights
    counted = weights[weights > 0]
    mean = "weighted geometric mean" if len(set(counted)) > 1 else "geometric mean"
    if 0 < len(counted) < len(weights):
        mean += f" of the {len(counted)} slots that count"
    own_kw, bound_kw = result.device_width_kw or 0.0, result.bound_kw
    if problem.network_model.has_losses:
        yield f"Width      {result.geomean_width_kw:,.2f} kW at the meter ({mean})"
        bound = "" if bound_kw is None else f"; the convex model's bound is {bound_kw:,.2f} kW"
        yield f"           {own_kw:,.2f} kW at the devices{bound}"
    else:
        yield f"Width      {own_kw:,.2f} kW ({mean})"
        if bound_kw is not None:
            yield " " * 11 + _against_bound(own_kw, bound_kw, result.summary["voltage_breach_pu"])
            if not objective_of(problem).proves_width:
                yield " " * 11 + "that bound may be loose, as this utility maximises another mean"
    yield f"           from {width.min():,.1f} to {width.max():,.1f} kW over the slots"
    if result.summary.get("safe_band"):
        gap = result.proved_gap
        proof = "no proved gap" if gap is None else f"a proved gap of {percent_in_words(gap)}"
        yield f"Safe band  from iteration {result.summary['reported_iteration']:,}, with {proof}"
    yield from firm_in_words(result)
    yield from theory_lines(result.summary)
    yield from recharge_lines(result, problem)
    yield from _voltages(result)
    if len(result.lines.get("slot", ())):
        yield from _lines(result)
    if len(result.taps.get("slot", ())):
        yield from _taps(result)


def _voltages(result: Result) -> Iterator[str]:
    feeder, buses = result.scenario.feeder, result.buses
    is_limited = (
        np.isfinite(buses["v_min_pu"]) if "v_min_pu" in buses else buses["bus"] != feeder.substation
    )
    if is_limited.any():
        voltages = np.stack([buses[f"v_{side}_pu"][is_limited] for side in ("up", "low")])
        if result.problem.goal.recharge:  # a store may stand beyond either edge's set-point
            setpoints = setpoints_kw(result.devices, result.problem) / KW_PER_MW
            voltages = result.problem.flow(result.problem.extremes(setpoints)).voltage_pu[1:]
        limits = f"{feeder.v_min_pu:g} and {feeder.v_max_pu:g}"
        if feeder.buses:
            limits += f", but for those of {listed([bus.name for bus in feeder.buses])}"
        yield f"Voltages   {voltages.min():.4f} to {voltages.max():.4f} pu, with limits of {limits}"
        phases = buses["supply"][is_limited] if "supply" in buses else np.empty(0)
        for name in in_order(phases):
            own = voltages[:, phases == name]
            where = f"on phase {name}" if len(name) == 1 else f"across {name}"
            yield f"           {own.min():.4f} to {own.max():.4f} {where}"


def _taps(result: Result) -> Iterator[str]:
    summary, taps = result.summary, np.stack([result.taps["tap_up_pu"], result.taps["tap_low_pu"]])
    count = taps.shape[1] // result.scenario.profiles.slots
    regulators = "one regulator" if count == 1 else f"{count:,} regulators"
    yield f"Taps       {taps.min():.4f} to {taps.max():.4f} pu, of {regulators}"
    if (deadband_kw := summary.get("deadband_kw")) is not None:
        yield f"           deadbands can move the meter by up to {deadband_kw:,.2f} kW"
        kept = f"{summary['voltage_margin_pu']:.4f} pu clear of the voltage limits"
        if summary["rating_margin"]:
            kept += f", and {summary['rating_margin']:.1%} of ratings"
        yield f"           for them, the band keeps up to {kept}"


def _against_bound(width_kw: float, bound_kw: float, breach_pu: float) -> str:
    if round(bound_kw, 2) >= round(width_kw, 2):
        return f"no band is wider than {bound_kw:,.2f} kW"
    return (
        f"above the bound of {bound_kw:,.2f} kW, since a voltage passes its limit "
        f"by {breach_pu:.1e} pu"
    )


def _lines(result: Result) -> Iterator[str]:
    lines = result.lines
    yield f"Lines      lose {result.mean_loss_kw:,.2f} kW on average"
    shares = np.maximum(lines["loading_up_kva"], lines["loading_low_kva"]) / lines["rating_kva"]
    if not np.isnan(shares).all():
        row = np.nanargmax(shares)
        phase = f" (phase {lines['phases'][row]})" if "phases" in lines else ""
        yield (
            f"           the fullest is {lines['line'][row]}{phase}, at {shares[row]:.1%} "
            f"of its rating in slot {lines['slot'][row]}"
        )


def _in_ac(result: Result) -> Iterator[str]:
    """Say what becomes of a linear band's edges on the real feeder."""
    ac, fate = result.summary["ac"], "the voltage collapses"
    if ac["geomean_width_kw"] is not None:
        fate = (
            f"{ac['geomean_width_kw']:,.2f} kW wide at the meter, with {ac['v_min_pu']:.4f} to "
            f"{ac['v_max_pu']:.4f} pu and losses up to {ac['peak_loss_kw']:,.1f} kW"
        )
    verdict = "see the warning above" if result.summary["ac_breaches"] else "no limit is breached"
    yield f"AC flow    {fate}; {verdict}"


def _cost(result: Result) -> Iterator[str]:
    summary, links = result.summary, result.links
    virtual = f", {summary['virtual_s']:,.3f} s virtual" if summary["virtual_s"] is not None else ""
    solver = f"{summary['algorithm']}, {result.iterations:,} iterations"
    if processes := summary.get("processes"):
        solver += f" in {processes:,} processes" if processes > 1 else " in one process"
    label = "Solved by" if result.deliverable else "Ran"
    yield f"{label:<11}{solver}, {summary['wall_s']:.1f} s{virtual}"
    for name, cost in summary.get("cost_to", {}).items():
        yield f"           within {name} and all limits {_after(cost) if cost else 'never'}"
    if not links:
        return
    yield f"Traffic    {summary['messages']:,} messages, {size_in_words(summary['bytes'])}"
    for kind in ("setup", "iteration", "order", "retransmit", "control"):
        rows = links["kind"] == kind
        if rows.any():
            count, size = links["messages"][rows].sum(), links["bytes"][rows].sum()
            yield f"           {kind:<10}{count:>12,}{size_in_words(size):>11}"
    if (on_medium := summary.get("medium_bytes", 0)) > summary["bytes"]:
        packets = (
            f"{links['packets'].sum():,} packets, of which {links['packets_lost'].sum():,} lost"
        )
        yield f"           {size_in_words(on_medium)} on the medium, in {packets}"
    dropped, rejected = links["dropped"].sum(), links["rejected"].sum()
    rejected += result.agents["stray_frames"].sum()
    if dropped or rejected:
        yield f"           {dropped:,} dropped by faults, {rejected:,} rejected"
    if note := summary.get("counts_note"):
        yield f"           ({note})"
    yield from _time(result)


def _after(cost: dict[str, float]) -> str:
    size = size_in_words(cost["bytes"])
    return f"from iteration {cost['iterations']:,}, after {size} and {cost['seconds']:,.3f} s"


def _time(result: Result) -> Iterator[str]:
    spent = result.summary.get("time_spent_s", {})
    if total_s := sum(spent.values()):
        shares = {use: round(100 * seconds / total_s) for use, seconds in spent.items()}
        yield "Time       " + ", ".join(f"{n}% {use}" for use, n in shares.items() if n)
        worst = [f"{place} ({own[0] / total_s:.0%})" for place, own in worst_delays(result, 3)]
        yield f"           held up most by {', '.join(worst)}"
    for channel, share in busiest_channels(result, 1):
        yield f"           the busiest channel is {channel}, in use for {share:.1%} of the time"


def _ending(result: Result) -> Iterator[str]:
    yield f"Model      {result.summary['model']}"
    if result.deliverable and "ac" in result.summary:
        yield from _in_ac(result)
    if faults := result.summary.get("faults_fired"):
        for label, has_fired in (("Fired", True), ("Not fired", False)):
            names = [name for name in faults if faults[name] == has_fired]
            noun = "faults" if len(names) > 1 else "fault"
            yield f"{label:<11}" + (f"{noun} {', '.join(names)}" if names else "none")
    yield f"Folder     {result.folder}"
    if result.folder.name == ASIDE:
        yield f"           {result.folder.parent} keeps its earlier result for now"
    if (report := result.folder / REPORT).exists():
        yield f"Report     {report}"
    if result.status == "interrupted" or result.summary.get("broke_off"):
        if result.summary["runtime"] == "deployed":
            yield "Finish it  start the collector again"
        elif result.summary["runtime"] != "central":
            yield f"Finish it  feederflex resume {shlex.quote(str(result.folder))}"
    elif can_go_on(result.summary):
        yield f"More time  feederflex resume {shlex.quote(str(result.folder))} --time-limit SECONDS"
