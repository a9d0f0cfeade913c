"""How the agents converged, and how each spent its time."""

from dataclasses import dataclass

import numpy as np

from feederflex.agents.stopping.finding import VOLTAGE_ACCURACY_PU
from feederflex.coordinator.optimum.objective import objective_of
from feederflex.coordinator.report.charts import (
    Chart,
    Series,
    amount_axis,
    bar_axis,
    iteration_axis,
    number,
    ticks_up_to,
)
from feederflex.coordinator.report.text import size_unit
from feederflex.coordinator.results.result import Result
from feederflex.coordinator.results.tables import Table
from feederflex.scenarios.arrays import Array

_BUSIEST = 8
_WIDTH = "Geometric-mean width (kW)"
_SMALLEST = 1e-7  # a logarithmic scale has no zero


@dataclass(frozen=True)
class AgentTime:
    bus: str
    compute_s: float
    wait_s: float
    restarts: int


@dataclass(frozen=True)
class Effort:
    charts: list[Chart]
    busiest: list[AgentTime]
    compute_s: float
    wait_s: float


def convergence_charts(result: Result) -> list[Chart]:
    checks = result.convergence
    if not checks or len(checks["iteration"]) < 2:
        return []
    axis = iteration_axis(checks["iteration"])
    what, title = ("revenue", "Revenue") if "revenue" in checks else ("width", _WIDTH)
    width_kw, bound_kw, _ = _progress(checks)
    near_kw = _near(bound_kw, width_kw)
    widths = [Series(what, "upper", width_kw), Series("proved bound", "lower", near_kw)]

    gap = np.abs(1 - width_kw / np.where(bound_kw > 0, bound_kw, np.nan))
    charts = [Chart(title, axis, widths)]
    if np.isfinite(gap).any():
        # The tolerance is of this gap only if the optimum meets the bound.
        meets_bound = objective_of(result.problem).maximises_merit
        tolerance = result.summary.get("tolerance")
        goal = [tolerance] if tolerance and meets_bound else []
        gaps = [Series("gap", "upper", gap.clip(_SMALLEST))]
        charts.append(
            Chart("Relative gap to the bound", axis, gaps, goal, "tolerance", is_log=True)
        )
    if checks["voltage_breach_pu"].any():
        breaches = [Series("breach", "upper", checks["voltage_breach_pu"].clip(_SMALLEST))]
        title, goal = "Worst voltage breach (pu)", [VOLTAGE_ACCURACY_PU]
        charts.append(Chart(title, axis, breaches, goal, "allowed", is_log=True))
    return charts


def safe_width_charts(result: Result) -> list[Chart]:
    """Chart what stopping early would have left, against time and against bytes."""
    checks = result.convergence
    what, of = ("revenue", "") if "revenue" in checks else ("width", " (kW)")
    _, bound_kw, safe_kw = _progress(checks)
    if len(safe_kw) < 2 or not np.isfinite(safe_kw).any():
        return []
    bound_kw = _near(bound_kw, safe_kw)
    series = [Series(f"safe {what}", "upper", safe_kw), Series("proved bound", "lower", bound_kw)]
    clock = "virtual seconds" if result.summary["runtime"] == "sim" else "seconds"
    unit, scale = size_unit(checks["bytes"].max())
    charts = []
    for name, title, spent, symbol in (
        ("time", clock, checks["seconds"], "s"),
        ("bytes", f"{unit} sent", checks["bytes"] / scale, unit),
    ):
        if spent.max() > 0:  # a calm simulation takes no time, and a lone bus sends nothing
            pairs = zip(spent.tolist(), checks["iteration"].tolist(), strict=True)
            names = [f"{number(amount, 3)} {symbol}, iteration {at:,}" for amount, at in pairs]
            axis = amount_axis(title, spent, names)
            charts.append(Chart(f"Safe {what} against {name}{of}", axis, series))
    return charts


def _progress(checks: Table) -> list[Array]:
    """Return by check what a run maximises, its bound, and any safe band's."""
    names = "geomean_width_kw", "bound_kw", "safe_width_kw"
    if "revenue" in checks:
        names = "revenue", "revenue_bound", "safe_revenue"
    return [checks.get(name, np.empty(0)) for name in names]


def _near(bound_kw: Array, width_kw: Array) -> Array:
    """Leave out early bounds, which can be thousands of times the width and would flatten it."""
    return np.where(bound_kw <= 2 * np.fmax.reduce(width_kw), bound_kw, np.nan)


def agents_effort(result: Result) -> Effort | None:
    agents = result.agents
    if not agents or not agents["compute_s"].any():
        return None
    order = np.argsort(-agents["compute_s"], kind="stable")
    buses, compute_s, wait_s, restarts = (
        agents[column][order] for column in ("bus", "compute_s", "wait_s", "restarts")
    )
    names = [f"bus {bus}" for bus in buses]
    axis = bar_axis("agents, busiest first", ticks_up_to(len(names), whole=True), names)
    zero = np.zeros(len(names))
    computing = Series("computing", "upper solid", compute_s, zero, is_stacked=True)
    charts = [Chart("Computing (processor s)", axis, [computing], least_span=1e-4)]
    # Virtual seconds and processor seconds do not add up.
    if result.summary["runtime"] != "sim":
        waiting = Series("waiting", "plain solid", compute_s + wait_s, compute_s, is_stacked=True)
        charts.append(
            Chart("Computing and waiting (s)", axis, [computing, waiting], least_span=1e-4)
        )
    elif wait_s.any():
        waiting = Series("waiting", "plain solid", wait_s, zero, is_stacked=True)
        charts.append(Chart("Waiting (virtual s)", axis, [waiting], least_span=1e-4))
    busiest = list(map(AgentTime, buses[:_BUSIEST], compute_s, wait_s, restarts))
    return Effort(charts, busiest, compute_s.sum(), wait_s.sum())
