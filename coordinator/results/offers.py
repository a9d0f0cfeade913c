"""What a band sells: each product's capacity, and the baseline that they are measured from."""

from collections.abc import Sequence

import numpy as np

from feederflex.agents.objective.reserve import NEGLIGIBLE
from feederflex.agents.stopping.finding import Finding
from feederflex.coordinator.optimum import limits
from feederflex.coordinator.results.tables import Table, rounded
from feederflex.scenarios.arrays import KW_PER_MW, LOW, SIDES, UP, Array
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem

OFFERS, VALUES = "offers.csv", "values.csv"
_OF_LOSSES = 2e-4


def files_of(scenario: Scenario, has_values: bool) -> list[str]:
    return [OFFERS] * (scenario.objective.utility == "reserve") + [VALUES] * has_values


def with_offers(scenario: Scenario, problem: Problem, tables: dict[str, Table]) -> dict[str, Table]:
    """Adds offers.csv and the envelope's schedule, if the objective has a use for them."""
    envelope, market = tables.get("envelope"), problem.goal.market
    if not envelope or not (market or problem.goal.baseline == "uncontrolled"):
        return tables
    schedule_kw, offers = envelope["p_baseline_kw"], {}
    if market:
        edges = np.array([envelope["p_up_kw"], envelope["p_low_kw"]])
        capacities = np.floor(1e6 * limits.capacities_kw(problem, edges) + 1e-3) / 1e6
        ids = np.array([product.id for product in scenario.objective.products], object)
        revenues = rounded(market.values * capacities)
        offers = {"offers": {"product": ids, "capacity_kw": capacities, "revenue": revenues}}
        if not market.is_fixed:  # as near to the uncontrolled power as the offers allow
            inner = edges - SIDES * market.held(capacities)
            wanted = np.where(np.isnan(schedule_kw), inner.mean(axis=0), schedule_kw)
            schedule_kw = rounded(np.minimum(np.maximum(wanted, inner[LOW]), inner[UP]))
    return tables | offers | {"envelope": envelope | {"p_schedule_kw": schedule_kw}}


def activated_kw(problem: Problem, offers: Table, envelope: Table, activations: Array) -> Array:
    """The power for [product, slot] of the first slots. A product ignores a way it does not go."""
    assert problem.goal.market
    slots = activations.shape[1]
    ways = SIDES[:, None] * (SIDES[:, None] * activations.T).clip(0)
    moved = (problem.goal.market.cover[:, :slots] * ways).sum(axis=0) @ offers["capacity_kw"]
    kw: Array = envelope["p_schedule_kw"][:slots] + moved
    return kw


def revenue_bound(problem: Problem, finding: Finding | None) -> float | None:
    assert problem.goal.market
    bound = finding.even_width_bound if finding else np.inf
    return (
        round(KW_PER_MW * bound * float(problem.goal.market.values.sum()), 6)
        if bound < np.inf
        else None
    )


def revenue_by_check(problem: Problem, findings: Sequence[Finding]) -> Table:
    """More columns of convergence.csv, if there is a market."""
    if not (market := problem.goal.market):
        return {}
    evens = [
        (f.even_width, f.even_width_bound, f.safe.even_width if f.safe else np.nan)
        for f in findings
    ]
    earned = KW_PER_MW * market.values.sum() * np.reshape(evens, (-1, 3))
    columns = rounded(np.where(np.isfinite(earned), earned, np.nan)).T
    return dict(zip(("revenue", "revenue_bound", "safe_revenue"), columns, strict=True))


def revenue_allowance(problem: Problem, bound: float) -> float:
    """What a proof may be off by: a negligible capacity, and its estimate of any losses."""
    assert problem.goal.market
    negligible_kw = KW_PER_MW * NEGLIGIBLE * problem.power_scale
    return float(
        negligible_kw * problem.goal.market.values.sum()
        + problem.network_model.has_losses * _OF_LOSSES * bound
    )


def left_out(envelope: Table) -> tuple[list[int], float]:
    """The slots in which the band leaves out the uncontrolled power, and the most kW by which."""
    edges = np.array([envelope["p_up_kw"], envelope["p_low_kw"]])
    short = np.nan_to_num(SIDES * (envelope["p_baseline_kw"] - edges)).max(axis=0)
    return np.flatnonzero(short > limits.DEVICE_ACCURACY).tolist(), float(short.max())
