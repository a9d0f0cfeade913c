"""Whether a run folder's files agree with each other. Each function yields what does not."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, get_args

import numpy as np

from feederflex.agents.options import TOLERANCE
from feederflex.agents.stopping.finding import VOLTAGE_ACCURACY_PU
from feederflex.coordinator.analysis.ac_check import AcCheck
from feederflex.coordinator.analysis.band import Band, has_band
from feederflex.coordinator.analysis.theory_figures import KEYS, feeder_causes, theory_figures
from feederflex.coordinator.optimum import limits
from feederflex.coordinator.optimum.assessment import passes_bound, relative_gap
from feederflex.coordinator.optimum.objective import MostRevenue, objective_of
from feederflex.coordinator.results.figures import deadband_figures
from feederflex.coordinator.results.folder import EVENTS, FAULTS, SUMMARY
from feederflex.coordinator.results.offers import sales_of
from feederflex.coordinator.results.result import Result
from feederflex.coordinator.results.summary import merit_of
from feederflex.coordinator.results.tables import Table, setpoint_tables
from feederflex.coordinator.settings.plans import at_fallback, load_plan
from feederflex.protocol.messages import Kind
from feederflex.scenarios.arrays import KW_PER_MW, LOW, SIDES, UP, Array
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.problem import Problem

ROUNDING_KW = 2e-6
_ROUNDING_PU = 2e-9
_KINDS = get_args(Kind)
_COUNTS = ("messages", "bytes", "dropped", "rejected")
_FLOW_ACCURACY = 1e-9  # of the AC power flow, as a share of the power


def tolerance_of(result: Result) -> float:
    """Return the gap that the run promises. A central solve promises the default."""
    if result.summary.get("safe_band"):
        return 1.0 if result.proved_gap is None else result.proved_gap
    return float(result.summary.get("tolerance", TOLERANCE))


def table_mismatches(result: Result, band: Band) -> Iterator[str]:
    """Compare the envelope, levels, voltages and lines' flows with what the set-points give."""
    scenario, noise = result.scenario, band.problem.network_model.flow_noise
    for name, table in setpoint_tables(scenario, result.problem, band.setpoints).items():
        written: Table = getattr(result, name)
        if not written:
            yield f"{name}.csv is missing"
            continue
        if len(written["slot"]) != len(table["slot"]):
            yield f"{name}.csv has {len(written['slot'])} rows, not {len(table['slot'])}"
            continue
        for column, expected in table.items():
            if column not in written:
                yield f"{name}.csv has no column {column}"
                continue
            found = written[column]
            if expected.dtype.kind == "f":
                is_pu = column.endswith("_pu")
                rounding = _ROUNDING_PU + noise if is_pu else ROUNDING_KW + KW_PER_MW * noise
                wrong = ~np.isclose(found, expected, 1e-12, rounding, equal_nan=True)
            else:
                wrong = found != expected
            if wrong.any():
                row, others = int(wrong.argmax()), int(wrong.sum()) - 1
                more = f" (and {others} more)" if others else ""
                yield (
                    f"{name}.csv, line {row + 2}: {column} is {found[row]}, but the scenario and "
                    f"set-points give {expected[row]}{more}"
                )


def offer_mismatches(result: Result, band: Band) -> Iterator[str]:
    """Check the schedule, and any products that are sold around it."""
    schedule_kw, sales = result.envelope.get("p_schedule_kw"), sales_of(band.problem)
    ids = [product.id for product in result.scenario.objective.products]
    if schedule_kw is None or (sales and list(result.offers.get("product", ())) != ids):
        yield "envelope.csv lacks p_schedule_kw, or offers.csv does not list the products"
        return
    required = limits.required_power(band.problem)
    if required is not None:
        difference_kw = np.abs(schedule_kw - KW_PER_MW * required).max()
        if not difference_kw <= limits.DEVICE_ACCURACY:
            yield "envelope.csv: p_schedule_kw is not the uncontrolled power"
    if sales:
        yield from _sales_mismatches(result, band, sales)


def _sales_mismatches(result: Result, band: Band, sales: MostRevenue) -> Iterator[str]:
    """Accept any capacities that fit and earn the most, since products may share a band."""
    market, offers, summary = sales.market, result.offers, result.summary
    rooms_kw = SIDES * (band.edges_kw - result.envelope["p_schedule_kw"])
    excess_kw = market.held(offers["capacity_kw"]) - rooms_kw
    excess_kw = np.where(market.cover.any(axis=2), excess_kw, 0.0).max(axis=0)
    if not (excess_kw.max() <= limits.DEVICE_ACCURACY and offers["capacity_kw"].min() >= 0):
        yield f"offers.csv: the capacities do not fit the band in slot {excess_kw.argmax()}"
    if not np.allclose(offers["revenue"], market.values * offers["capacity_kw"], 1e-9, 1e-5):
        yield "offers.csv: a revenue is not its capacity times its price and hours"

    revenue, within = band.assessment.merit, limits.DEVICE_ACCURACY * sales.merit_per_kw / 10
    yield from _mismatch(summary, "revenue", revenue, within)
    total = float(offers["revenue"].sum())
    yield from _mismatch(summary, "revenue", total, within, "offers.csv has")
    if bound := summary.get("revenue_bound"):
        tolerance = tolerance_of(result)
        if revenue + sales.allowance(bound) + within < (1 - tolerance) * bound:
            yield f"{SUMMARY}: a revenue_bound of {bound} does not prove the revenue"
        elif revenue - within > (1 + max(tolerance, TOLERANCE)) * bound:
            yield f"{SUMMARY}: revenue_bound is {bound}, but the offers themselves earn more"


def summary_mismatches(result: Result, band: Band) -> Iterator[str]:
    """Compare the summary's status, figures and bound with what the set-points give."""
    summary, problem = result.summary, band.problem
    yield from _mismatch(summary, "scenario", result.scenario.name)
    yield from _mismatch(summary, "model", problem.network_model.description)
    if not has_band(result):
        return
    if result.status != "interrupted":
        status = "degraded" if summary["lost"] else "converged"
        yield from _mismatch(summary, "status", "safe" if summary.get("safe_band") else status)

    # The summary's figures were worked out before each set-point was rounded.
    rounding_kw = ROUNDING_KW * (1 + len(problem.devices))
    width_kw = KW_PER_MW * limits.firm_widths(problem, band.setpoints)
    least, mean, most = _mean_widths(problem, width_kw, rounding_kw)
    yield from _mismatch(summary, "device_width_kw", mean, max(most - least, ROUNDING_KW))
    yield from _meter_mismatches(summary, band, rounding_kw)
    yield from _mismatch(summary, "voltage_breach_pu", band.assessment.voltage_breach_pu, 1e-6)
    for key, figure in deadband_figures(problem, band.setpoints).items():
        yield from _mismatch(summary, key, figure, 0.01 if key == "deadband_kw" else 1e-6)
    if "gap" in summary:
        best = summary.get("central_revenue", summary.get("central_width_kw"))
        gap = relative_gap(merit_of(summary) or 0.0, best)
        yield from _mismatch(summary, "gap", gap, 1e-5 + ROUNDING_KW / (best or 1))
    closed = summary.get("closed_slots", [])
    if not set(closed) <= set(np.flatnonzero(width_kw == 0).tolist()):
        yield f"{SUMMARY}: closed_slots is {closed}, but the band is not closed in each"
    yield from _bound_mismatches(result, problem, least_kw=least, most_kw=most)
    if "ac" in summary:
        yield from _true_flow_mismatches(summary, band, rounding_kw)
    if summary.keys() & KEYS:
        yield from _theory_mismatches(summary, band)


def _bound_mismatches(
    result: Result, problem: Problem, least_kw: float, most_kw: float
) -> Iterator[str]:
    """Check that bound_kw proves a width that lies between two figures, and is not below it."""
    summary, bound_kw, tolerance = result.summary, result.bound_kw, tolerance_of(result)
    is_safe_band = summary.get("safe_band", False)
    needs_proof = objective_of(problem).proves_width and problem.weights.any()
    if not problem.network_model.is_convex and bound_kw is None and "gap" in summary:
        needs_proof = False  # a central optimum that is only local bounds nothing
    if is_safe_band and result.proved_gap is None:
        needs_proof = False
    if needs_proof and (bound_kw is None or most_kw < (1 - tolerance) * bound_kw):
        promise = "proved_gap" if is_safe_band else "tolerance"
        yield f"{SUMMARY}: a bound_kw of {bound_kw} does not prove the width within its {promise}"
    if bound_kw is not None and passes_bound(
        problem,
        least_kw - ROUNDING_KW,
        bound_kw,
        breach_pu=summary["voltage_breach_pu"] or 0.0,
        tolerance=0.0 if is_safe_band else tolerance,
    ):
        yield f"{SUMMARY}: bound_kw is {bound_kw}, but the band itself is wider"


def _theory_mismatches(summary: Mapping[str, Any], band: Band) -> Iterator[str]:
    tables = setpoint_tables(band.scenario, band.problem, band.setpoints)
    figures = theory_figures(band.problem, summary, tables)
    # Which of the feeder's causes costs most is an estimate, so any that is at work passes.
    at_work = feeder_causes(band.problem, band.setpoints)
    if figures["held_back_by"] in at_work and summary.get("held_back_by") in at_work:
        figures["held_back_by"] = summary["held_back_by"]
    for key, figure in figures.items():
        yield from _mismatch(summary, key, figure, ROUNDING_KW)


def _true_flow_mismatches(
    summary: Mapping[str, Any], band: Band, rounding_kw: float
) -> Iterator[str]:
    check = AcCheck.of(band)
    yield from _mismatch(summary, "ac_breaches", list(check.warnings))
    for key, figure in check.figures.items():
        yield from _mismatch(summary["ac"], key, figure, rounding_kw, "for `ac`, the band gives")


def _meter_mismatches(summary: Mapping[str, Any], band: Band, rounding_kw: float) -> Iterator[str]:
    problem, losses = band.problem, None
    if problem.network_model.has_losses:
        rounding_kw = 2 * rounding_kw + _FLOW_ACCURACY * np.abs(band.kw).sum(axis=0).max()
        rounding_kw += KW_PER_MW * problem.network_model.flow_noise
        losses = KW_PER_MW * limits.mean_losses(problem, band.setpoints)
    least, mean, most = _mean_widths(problem, band.edges_kw[UP] - band.edges_kw[LOW], rounding_kw)
    yield from _mismatch(summary, "geomean_width_kw", mean, max(most - least, ROUNDING_KW))
    yield from _mismatch(summary, "mean_loss_kw", losses, rounding_kw)


def _mean_widths(problem: Problem, width_kw: Array, rounding_kw: float) -> list[float]:
    """Return the least that the mean could have been before rounding, the mean, and the most."""
    return [limits.mean_width_kw(problem, width_kw + n * rounding_kw) for n in (-1, 0, 1)]


def agent_mismatches(result: Result, band: Band) -> Iterator[str]:
    """Check the records of traffic and progress, as far as anything else repeats them."""
    summary, links, problem = result.summary, result.links, band.problem
    if missing := [n for n in ("links", "agents", "convergence") if not getattr(result, n)]:
        yield from (f"{name}.csv is missing" for name in missing)
        return
    if result.agents["bus"].tolist() != list(problem.bus_index):
        yield "agents.csv does not list the scenario's buses"
    for total in ("messages", "bytes", *summary.keys() & links.keys() & {"medium_bytes"}):
        yield from _mismatch(summary, total, int(links[total].sum()), 0, "links.csv adds up to")
    lines = problem.buses[1:]
    yield from _plan_mismatches(result, band)
    if has_band(result):
        yield from _progress_mismatches(result, problem)
    # Undisturbed, each exchange is one message each way on each line.
    is_disturbed = result.events or summary.get("counts_note") or "central_width_kw" in summary
    is_one_solve = summary["runtime"] != "central" and not summary["replan_every"]
    is_regular = is_one_solve and not is_disturbed and not summary["asynchronous"]
    if result.status == "converged" and lines and is_regular:
        sent = links["messages"][links["kind"] == "iteration"].sum()
        exchanges = summary["exchanges"]
        if sent != (due := 2 * len(lines) * exchanges * result.iterations):
            yield (
                f"{SUMMARY}: iterations is {result.iterations} and exchanges is {exchanges}, "
                f"which take {due} iteration messages, but links.csv shows {sent}"
            )


def _plan_mismatches(result: Result, band: Band) -> Iterator[str]:
    """Check the stored fault plan, since whoever repeats the run takes its faults from it."""
    if missing := [name for name in (FAULTS, EVENTS) if not (result.folder / name).is_file()]:
        yield from (f"{name} is missing" for name in missing)
        return
    try:
        plan = load_plan(result.folder / FAULTS, band.problem)
    except InputError as error:
        yield str(error)
        return
    lost, problem = result.summary["lost"], band.problem
    yield from _mismatch(result.summary, "lost", at_fallback(problem, plan, lost))
    links, seen = result.links, set()
    peers = {
        b.name: b.peers
        for b in (problem.with_lineage() if plan.on_lost == "bridge" else problem).buses
    }
    for row, key in enumerate(zip(links["sender"], links["receiver"], links["kind"], strict=True)):
        is_possible = key[1] in peers.get(key[0], ()) and key[2] in _KINDS and key not in seen
        if not is_possible or min(links[count][row] for count in _COUNTS) < 0:
            yield f"links.csv, line {row + 2}: is no traffic of this feeder, or is listed twice"
        seen.add(key)
    if links["dropped"].any() and not plan.faults:
        yield f"links.csv counts dropped messages, but {FAULTS} has no faults"
    if lost and plan.on_lost == "fail":
        yield f"buses were left out, but on_lost in {FAULTS} is {plan.on_lost}"


def _progress_mismatches(result: Result, problem: Problem) -> Iterator[str]:
    summary, table = result.summary, result.convergence
    reported = summary.get("reported_iteration")
    if reported is None or reported > result.iterations:
        yield f"{SUMMARY}: reported_iteration is {reported}, of {result.iterations} iterations"
    elif summary.get("safe_band"):
        yield from _safe_width_mismatches(result, reported)
    elif reported not in table["iteration"][-1:]:
        yield f"convergence.csv does not end at the reported iteration, {reported}"
    elif "central_width_kw" not in summary:  # after such faults, the agents' own figures differ
        # With losses, the agents' breach allows for requests between the edges.
        within_pu = VOLTAGE_ACCURACY_PU if problem.network_model.has_losses else 1e-5
        for key, column, within in (
            ("device_width_kw", "geomean_width_kw", 1e-3),
            ("bound_kw", "bound_kw", 1e-3),
            ("voltage_breach_pu", "voltage_breach_pu", within_pu),
        ):
            last = float(table[column][-1])
            # Closing a slot takes away the breach that its last width made.
            is_mended = key == "voltage_breach_pu" and "closed_slots" in summary
            if not (is_mended or (math.isnan(last) and summary[key] is None)):
                yield from _mismatch(summary, key, last, within, "convergence.csv ends with")
    for total in ("messages", "bytes"):
        if not ((table[total] >= 0) & (table[total] <= result.links[total].sum())).all():
            yield f"convergence.csv: {total} is not between 0 and the total of links.csv"


def _safe_width_mismatches(result: Result, reported: int) -> Iterator[str]:
    """Find the safe band in convergence.csv. With no proved gap, its width there may be false."""
    table, summary = result.convergence, result.summary
    widths = table.get("safe_width_kw", np.empty(0))
    widths = widths[table["iteration"][: len(widths)] >= reported]
    if not np.isfinite(widths).any():
        yield f"convergence.csv has no safe band from the reported iteration, {reported}"
    elif result.proved_gap is not None and "closed_slots" not in summary:
        nearest = widths[np.nanargmin(np.abs(widths - (result.device_width_kw or 0.0)))]
        source = "the safe band in convergence.csv has"
        yield from _mismatch(summary, "device_width_kw", float(nearest), 1e-3, source)


def _mismatch(
    summary: Mapping[str, Any],
    key: str,
    value: object,
    within: float = 0.0,
    source: str = "the other files give",
) -> Iterator[str]:
    """Yield a fault if the summary's entry is not this value."""
    found = summary.get(key)
    if isinstance(value, float):
        if found is None or not abs(found - value) <= within:
            yield f"{SUMMARY}: {key} is {found}, but {source} {round(value, 6)}"
    elif found != value:
        yield f"{SUMMARY}: {key} is {found}, but {source} {value}"
