"""`--values`: the last step of a solve, by the agents or centrally."""

import numpy as np

from feederflex.coordinator.analysis.values import Prices, ordering_hint, price_columns
from feederflex.coordinator.results.offers import has_schedule
from feederflex.coordinator.results.summary import Summary, merit_of
from feederflex.coordinator.results.tables import Table
from feederflex.coordinator.runtimes.supervisor import Supervisor
from feederflex.scenarios.arrays import Array
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem


def agents_prices(supervisor: Supervisor) -> Prices | None:
    """Gather the prices that the buses reported, in the objective's units, if all of them did."""
    found = [
        supervisor.answer[bus].priced
        for bus in supervisor.problem.bus_index
        if bus in supervisor.answer
    ]
    own = [one for one in found if one]
    if len(own) < len(supervisor.problem.buses):
        return None
    gain = own[0].gain  # which only the substation knows
    return Prices(
        injected=gain * np.array([one.injected for one in own]),
        limits=gain * np.array([one.limits for one in own]),
    )


def add_values(
    scenario: Scenario,
    problem: Problem,
    setpoints: Array | None,
    summary: Summary,
    tables: dict[str, Table],
    own_prices: Prices | None = None,
) -> None:
    """Add values.csv, by central solves. buses.csv gets the run's `own_prices`, if it has any."""
    if setpoints is None or summary["status"] != "converged":
        summary["values_note"] = (
            "there are none, since prices are known only at the whole feeder's optimum"
        )
        return
    if not problem.weights.any():
        summary["values_note"] = "there are none, since no slot that counts has any flexibility"
        return
    if problem.is_firm:
        summary["values_note"] = "there are none for a firm band; run it without [forecast]"
        return
    if problem.goal.recharge and problem.network_model.has_losses and has_schedule(problem):
        summary["values_note"] = (
            "there are none, since under AC flow the prices of reserve or of a baseline leave out "
            "the losses that stores move by recharging"
        )
        return
    from feederflex.coordinator.analysis.marginal_values import value_table

    found = value_table(scenario, summary.get("closed_slots", []), setpoints)
    if found is None:
        summary["values_note"] = "there are none, since the central solver found no prices"
        return
    tables["values"], slopes = found
    prices = own_prices or Prices(slopes.connections.by_bus(slopes.injected), slopes.limits)
    rows = [problem.bus_index[bus] for bus in tables["buses"]["bus"][:: problem.substation.slots]]
    tables["buses"] = tables["buses"] | price_columns(prices, rows)
    summary["values_note"] = ordering_hint(
        problem, slopes, tables["values"], merit_of(summary) or 0.0
    )
