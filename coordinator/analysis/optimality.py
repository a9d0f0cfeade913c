"""For `verify`: whether a band is as near to the central optimum as its run promises.

A convex problem has one optimal value, so a band must be neither far below it nor above it, and
the run's bound must not be below it. Under AC flow each solver ends at a local optimum of its own.
A band may then beat the central one, and may fall short of it by the network model's allowance.
"""

from dataclasses import dataclass, replace

from feederflex.agents.options import TOLERANCE
from feederflex.coordinator.analysis.records import tolerance_of
from feederflex.coordinator.optimum import limits
from feederflex.coordinator.optimum.assessment import Assessment, Gap
from feederflex.coordinator.optimum.objective import MostRevenue
from feederflex.coordinator.optimum.solver import solve_centrally
from feederflex.coordinator.optimum.wording import gap_with_side
from feederflex.coordinator.results.figures import percent_in_words
from feederflex.coordinator.results.offers import sales_of
from feederflex.coordinator.results.result import Result

_CENTRAL_ACCURACY = 1e-5


@dataclass(frozen=True)
class Optimality:
    passed: bool | None  # None if the central solver found no optimum
    detail: str
    warning: str | None = None
    central_width_kw: float | None = None
    gap: float | None = None

    def figures(self) -> tuple[float | None, float | None]:
        return self.central_width_kw, self.gap


def compare_with_optimum(result: Result, band: Assessment) -> Optimality:
    """Solve the run's problem centrally, and judge its band and its claims by that."""
    problem, reference = band.problem, solve_centrally(band.problem)
    if reference.setpoints is None or reference.status != "optimal":
        why = f"the gap is unknown, since the central solver ended as {reference.status}"
        return Optimality(None, why, warning=why)

    gap = band.gap_to(reference.setpoints, reference.closed)
    best_kw = limits.width_kw(problem, reference.setpoints)
    if sales := sales_of(problem):
        found = _judge_revenue(result, sales, gap, sales.merit(reference.setpoints))
        stated_gap = gap.score
    else:
        # By the even width, since not every utility's optimum is that of the geometric mean.
        stated_gap = gap.even_width
        detail = f"the band is {gap_with_side(stated_gap)} the central optimum of {best_kw:,.2f} kW"
        if reference.closed:
            detail += f", with no width in {len(reference.closed)} of its slots"
        if problem.network_model.is_convex:
            found = _judge_width(result, gap, best_kw, reference.closed, detail)
        else:
            allowance = problem.network_model.local_allowance
            found = _judge_local_width(result, gap, best_kw, allowance, detail)
    return replace(found, central_width_kw=round(best_kw, 6), gap=round(stated_gap, 9) + 0.0)


def _judge_width(
    result: Result, gap: Gap, best_kw: float, closed: tuple[int, ...], detail: str
) -> Optimality:
    summary, tolerance = result.summary, tolerance_of(result)
    if needless := sorted(set(summary.get("closed_slots", ())) - set(closed)):
        return Optimality(False, f"{detail}, but slot {needless[0]} need not be closed")
    is_safe_band = summary.get("safe_band", False)
    if is_safe_band:
        promise, most_above = _safe_promise(result), TOLERANCE
    else:
        promise, most_above = f"its tolerance is {100 * tolerance:g}%", max(tolerance, TOLERANCE)
    if not -most_above <= gap.even_width <= tolerance + _CENTRAL_ACCURACY:
        return Optimality(False, f"{detail}, and {promise}")

    noise_kw = _CENTRAL_ACCURACY * best_kw + limits.DEVICE_ACCURACY
    bound_kw = summary["bound_kw"]
    if bound_kw is not None and bound_kw < best_kw - noise_kw:
        return Optimality(False, f"{detail}, so a bound_kw of {bound_kw} is false")
    if misstated := _misstated_optimum(result, best_kw, noise_kw):
        return Optimality(False, f"{detail}, but {misstated}")
    if is_safe_band:
        return Optimality(True, f"{detail}, and {promise}")
    if gap.even_width > TOLERANCE + _CENTRAL_ACCURACY:
        loose = f"{detail}, which only its loose tolerance of {100 * tolerance:g}% allows"
        return Optimality(True, detail, warning=loose)
    return Optimality(True, detail)


def _judge_local_width(
    result: Result, gap: Gap, best_kw: float, allowance: float, detail: str
) -> Optimality:
    allowed = tolerance_of(result) + allowance
    detail += (
        f" in the devices' width, and {gap_with_side(gap.score)} it once losses are charged; "
        "neither is proved global"
    )
    if result.summary.get("safe_band"):  # an early model's bound need not hold far from its point
        detail += f"; {_safe_promise(result)}"
        warning = f"{detail}, but only in its own convex model" if gap.score > allowed else None
        return Optimality(True, detail, warning)
    if gap.score > allowed:
        return Optimality(False, f"{detail}, and {100 * allowed:g}% is allowed")
    noise_kw = allowance * best_kw + limits.DEVICE_ACCURACY
    if misstated := _misstated_optimum(result, best_kw, noise_kw):
        return Optimality(False, f"{detail}, but {misstated}")
    return Optimality(True, detail, detail if abs(gap.score) > TOLERANCE + allowance else None)


def _judge_revenue(result: Result, sales: MostRevenue, gap: Gap, best: float) -> Optimality:
    network, tolerance = sales.problem.network_model, tolerance_of(result)
    detail = f"the revenue is {gap_with_side(gap.score)} the central optimum of {best:,.2f}"
    if not network.is_convex:  # a band within the limits is none the worse for another optimum
        detail += ", once losses are charged; neither is proved global"
        is_short = gap.score > tolerance + network.local_allowance
        return Optimality(True, detail, warning=detail if is_short else None)
    allowance, bound = sales.allowance(best), result.summary.get("revenue_bound")
    if bound is not None and bound < (1 - _CENTRAL_ACCURACY) * best - allowance:
        return Optimality(False, f"{detail}, so a revenue_bound of {bound} is false")
    is_short = gap.score > tolerance + allowance / (best or 1) + _CENTRAL_ACCURACY
    return Optimality(not is_short, detail)


def _misstated_optimum(result: Result, best_kw: float, noise_kw: float) -> str | None:
    """Say so if the run made a central solve of its own, and recorded another optimum."""
    recorded_kw = result.summary.get("central_width_kw")
    if recorded_kw is not None and abs(recorded_kw - best_kw) > noise_kw:
        return f"central_width_kw is {recorded_kw}"
    return None


def _safe_promise(result: Result) -> str:
    gap = result.proved_gap
    return "it claims no gap" if gap is None else f"its proved gap is {percent_in_words(gap)}"
