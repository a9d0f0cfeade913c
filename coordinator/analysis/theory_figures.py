"""For a run's summary: how close its band is to the theory's bounds, and what holds it back."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from feederflex.agents.options import TOLERANCE
from feederflex.coordinator.analysis.one_limit import Limit, width_within
from feederflex.coordinator.analysis.unhindered import unhindered_width
from feederflex.coordinator.analysis.water_filling import Basin
from feederflex.coordinator.optimum import limits
from feederflex.coordinator.results.offers import has_schedule
from feederflex.coordinator.results.summary import TheoryFigures
from feederflex.coordinator.results.tables import Table, setpoints_kw
from feederflex.scenarios.arrays import KW_PER_MW, Array, P
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.problem import Problem

KEYS = tuple(TheoryFigures.__annotations__)
# An iterative method stops a little short of a limit that binds.
_NEAR_LIMIT_PU, _NEAR_RATING = 1e-3, 1e-2
_CAUSES = {
    "voltage": "held back by voltage: wider limits would widen the band",
    "lines": "held back by lines: higher ratings would widen the band",
    "losses": "held back by losses: a lower objective.loss_weight would widen the band",
    "ratings": "held back by ratings: the batteries' inverters cannot move their energy in time",
    "devices": "held back by the devices: their power, stays and losses limit what they can move",
    "storage": "held back by storage: there is too little to level the slots",
    None: "nothing holds it back: only more flexible power or storage would widen it",
}


def theory_figures(
    problem: Problem, summary: Mapping[str, Any], tables: Mapping[str, Table]
) -> TheoryFigures:
    """Return the summary's `KEYS`, from its status, `lost`, `tolerance` and bound, and the tables.

    Both bounds hold for the devices' width under any utility. All is None without a band, and
    for one of which the theory does not speak: firm, around a schedule, or with recharge.
    """
    if summary["lost"]:
        problem = problem.with_fallback(summary["lost"])
    is_optimal = summary["status"] in ("converged", "degraded")
    is_the_papers = not (has_schedule(problem) or problem.is_firm or problem.goal.recharge)
    if not (is_optimal and is_the_papers and problem.weights.any()):
        return cast(TheoryFigures, dict.fromkeys(KEYS))
    geometric, own = Basin.for_geomean(problem), Basin.of(problem)
    setpoints = setpoints_kw(tables["devices"], problem) / KW_PER_MW
    return {
        "theory_bound_kw": _kw(geometric.even_width(geometric.levelled())),
        "water_filling_kw": _kw(geometric.even_width(geometric.filled()[1])),
        "water_level_kw": _kw(own.filled()[0]) if own.room.any() else None,
        "held_back_by": _cause(problem, own, setpoints, summary),
    }


def theory_lines(summary: Mapping[str, Any]) -> list[str]:
    """Put those figures in words, in the columns of the printed summary, if there are any."""
    if not summary.get("theory_bound_kw"):
        return []
    width_kw = summary["device_width_kw"] or 0.0
    bound, filling = (
        f"{width_kw / summary[key]:.1%} of the {name}, {summary[key]:,.2f} kW"
        for key, name in zip(KEYS, ("fundamental bound", "water-filling bound"), strict=False)
    )
    level_kw = summary["water_level_kw"]
    return [
        f"Theory     {bound} (Proposition 1)",
        f"           {filling}"
        + ("" if level_kw is None else f" (water level {level_kw:,.2f} kW)"),
        f"           {_CAUSES[summary['held_back_by']]}",
    ]


def feeder_causes(problem: Problem, setpoints: Array) -> list[str]:
    """Return the values of `held_back_by` that blame the feeder, and are at work in this band."""
    reached: list[str] = [*_limits_reached(problem, setpoints)]
    return [*reached, "losses"] if problem.network_model.has_losses else reached


def _ceiling(basin: Basin, width: Array, summary: Mapping[str, Any]) -> float:
    """Return an even width that no band passes. A loose tolerance alone would prove too little."""
    reached, tolerance = basin.even_width(width), summary.get("tolerance", TOLERANCE)
    ceiling: float = reached / max(1 - tolerance, TOLERANCE)
    if basin.utility.maximises_geomean and summary.get("bound_kw") is not None:
        ceiling = min(ceiling, summary["bound_kw"] / KW_PER_MW / (1 - TOLERANCE))
    return max(ceiling, reached / (1 - TOLERANCE))


def _cause(
    problem: Problem, basin: Basin, setpoints: Array, summary: Mapping[str, Any]
) -> str | None:
    """Blame the feeder or the devices, whichever costs more. If neither does, blame storage."""
    if closed := summary.get("closed_slots"):
        return _closing_limit(problem, setpoints[..., closed])
    width = limits.widths(setpoints)[basin.slots]
    filled, ceiling = basin.even_width(basin.filled()[1]), _ceiling(basin, width, summary)
    is_level = filled >= (1 - TOLERANCE) * basin.even_width(basin.levelled())
    otherwise = None if is_level else "storage"
    if basin.even_width(width) >= (1 - TOLERANCE) * filled:
        return otherwise
    are_ideal = all(map(_is_ideal, problem.devices))
    if are_ideal and not problem.network_model.has_losses:
        unhindered = _within_ratings(basin, width)
    else:
        unhindered = unhindered_width(problem, basin, setpoints)
    if ceiling >= filled and unhindered >= (1 - TOLERANCE) * filled:
        # The shortfall may be the tolerance's alone, unless the band was cut to fit a limit.
        return _costliest_limit(problem, basin, setpoints) or otherwise
    of_devices = "ratings" if are_ideal else "devices"
    if unhindered - ceiling <= filled - unhindered:
        return of_devices
    if not problem.network_model.has_losses:
        return _costliest_limit(problem, basin, setpoints) or of_devices
    reached = _limits_reached(problem, setpoints)
    if len(reached) == 1 and problem.loss_price:
        # With that limit kept and losses free, which of the two steps gains more?
        with_free_losses = width_within(reached[0], problem, basin, setpoints)
        if with_free_losses - ceiling > unhindered - with_free_losses:
            return "losses"
    return _costliest_limit(problem, basin, setpoints) or "losses"


def _is_ideal(device: Device) -> bool:
    """Return whether its store, if it has one, is the battery of (6)."""
    store = device.store
    if store is None or not device.size:
        return True
    is_lossless = store.keep == store.loss == 1 and not store.supply[:, 1:].any()
    is_symmetric = np.array_equal(device.upper[P], -device.lower[P])
    return bool(device.rating and is_lossless and is_symmetric)


def _within_ratings(basin: Basin, width: Array) -> float:
    """Bound the even width by the ratings. If voltage costs nothing, the bound is exact."""
    prices = basin.marginal_utility(width), basin.marginal_utility(basin.floor)
    orders = [np.argsort(-price, kind="stable") for price in prices] + [np.arange(len(width))]
    return min(basin.even_width(basin.filled_within_ratings(order)) for order in orders)


def _costliest_limit(problem: Problem, basin: Basin, setpoints: Array) -> Limit | None:
    """Of the kinds of limit that the band reaches, return the one that allows the least width."""
    reached = _limits_reached(problem, setpoints)
    if len(reached) < 2:
        return reached[0] if reached else None
    return min(reached, key=lambda limit: width_within(limit, problem, basin, setpoints))


def _limits_reached(problem: Problem, setpoints: Array) -> list[Limit]:
    return [limit for limit, slots in _slots_at_limits(problem, setpoints).items() if slots]


def _closing_limit(problem: Problem, closed_setpoints: Array) -> Limit:
    """Return the kind of limit that is reached in more of the slots that have no width."""
    slots = _slots_at_limits(problem, closed_setpoints)
    return "lines" if slots["lines"] > slots["voltage"] else "voltage"


def _slots_at_limits(problem: Problem, setpoints: Array) -> dict[Limit, int]:
    margins = limits.margins(problem, setpoints)
    to_voltage_pu = np.minimum(margins.upper_pu, margins.lower_pu)
    return {
        "voltage": int((to_voltage_pu < _NEAR_LIMIT_PU).any(axis=0).sum()),
        "lines": int((margins.rating < _NEAR_RATING).any(axis=0).sum()),
    }


def _kw(mw: float) -> float:
    return round(KW_PER_MW * mw, 6)
