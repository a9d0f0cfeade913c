"""What a band sells: each product's capacity, and the baseline that they are measured from."""

from collections.abc import Sequence

import numpy as np

from feederflex.agents.stopping.finding import Finding
from feederflex.coordinator.optimum import limits
from feederflex.coordinator.optimum.objective import MostRevenue, objective_of
from feederflex.coordinator.results.tables import Table, rounded
from feederflex.scenarios.arrays import KW_PER_MW, LOW, SIDES, UP, Array
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem
from feederflex.scenarios.utilities.registry import RESERVE

OFFERS, VALUES = "offers.csv", "values.csv"


def files_of(scenario: Scenario, has_values: bool) -> list[str]:
    """Return which of offers.csv and values.csv a run writes."""
    files = [OFFERS] if scenario.objective.utility == RESERVE else []
    return [*files, VALUES] if has_values else files


def sales_of(problem: Problem) -> MostRevenue | None:
    """Return the problem's objective if it sells products."""
    objective = objective_of(problem)
    return objective if isinstance(objective, MostRevenue) else None


def has_schedule(problem: Problem) -> bool:
    """Return whether the band is offered around a schedule, which envelope.csv then gives."""
    return sales_of(problem) is not None or limits.required_power(problem) is not None


def with_offers(scenario: Scenario, problem: Problem, tables: dict[str, Table]) -> dict[str, Table]:
    """Add offers.csv and the envelope's schedule, if the objective has a use for them."""
    envelope = tables.get("envelope")
    if not envelope or not has_schedule(problem):
        return tables
    tables, schedule_kw = tables.copy(), envelope["p_baseline_kw"]
    if sales := sales_of(problem):
        edges = np.array([envelope["p_up_kw"], envelope["p_low_kw"]])
        # Rounded down, so that they still fit.
        capacities = np.floor(1e6 * sales.capacities_kw(edges) + 1e-3) / 1e6
        tables["offers"] = {
            "product": np.array([product.id for product in scenario.objective.products], object),
            "capacity_kw": capacities,
            "revenue": rounded(sales.market.values * capacities),
        }
        if not sales.market.is_fixed:  # as near to the uncontrolled power as the offers allow
            inner = edges - SIDES * sales.market.held(capacities)
            wanted = np.where(np.isnan(schedule_kw), inner.mean(axis=0), schedule_kw)
            schedule_kw = rounded(np.minimum(np.maximum(wanted, inner[LOW]), inner[UP]))
    tables["envelope"] = envelope | {"p_schedule_kw": schedule_kw}
    return tables


def activated_kw(problem: Problem, offers: Table, envelope: Table, activations: Array) -> Array:
    """Return the power for activations [product, slot] of the first slots.

    A product ignores an activation in a direction that it does not go.
    """
    sales, slots = sales_of(problem), activations.shape[1]
    assert sales
    by_side = SIDES[:, None] * (SIDES[:, None] * activations.T).clip(0)
    moved = (sales.market.cover[:, :slots] * by_side).sum(axis=0) @ offers["capacity_kw"]
    kw: Array = envelope["p_schedule_kw"][:slots] + moved
    return kw


def revenue_by_check(problem: Problem, findings: Sequence[Finding]) -> Table:
    """Return more columns of convergence.csv, if products are sold."""
    sales = sales_of(problem)
    if not sales:
        return {}
    even_widths = {
        "revenue": [found.even_width for found in findings],
        "revenue_bound": [found.even_width_bound for found in findings],
        "safe_revenue": [found.safe.even_width if found.safe else np.nan for found in findings],
    }
    columns = {}
    for name, widths in even_widths.items():
        earned = KW_PER_MW * sales.merit_per_kw * np.array(widths, float)
        columns[name] = rounded(np.where(np.isfinite(earned), earned, np.nan))
    return columns


def left_out(envelope: Table) -> tuple[list[int], float]:
    """Return the slots in which the band leaves out the uncontrolled power, and by how many kW."""
    edges = np.array([envelope["p_up_kw"], envelope["p_low_kw"]])
    shortfall = np.nan_to_num(SIDES * (envelope["p_baseline_kw"] - edges)).max(axis=0)
    return np.flatnonzero(shortfall > limits.DEVICE_ACCURACY).tolist(), float(shortfall.max())
