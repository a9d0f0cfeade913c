"""For the printed summary: where stores recharge, or what they would gain by it."""

from collections.abc import Iterator
from math import floor

import numpy as np

from feederflex.coordinator.analysis.recharge_gain import gain_from_recharge
from feederflex.coordinator.optimum.limits import DEVICE_ACCURACY
from feederflex.coordinator.results.offers import has_schedule
from feederflex.coordinator.results.result import Result
from feederflex.coordinator.results.tables import setpoints_kw
from feederflex.scenarios.arrays import KW_PER_MW, LOW, UP, P
from feederflex.scenarios.problem import Problem

_WORTH_SAYING = 0.05


def recharge_lines(result: Result, problem: Problem) -> Iterator[str]:
    """`problem` is the result's, with any lost buses at their fallback."""
    scenario, kw = result.scenario, setpoints_kw(result.devices, problem)
    if problem.goal.recharge:
        crosses = kw[:, P, LOW] - kw[:, P, UP] > DEVICE_ACCURACY
        stores, slots = (np.count_nonzero(crosses.any(axis=axis)) for axis in (1, 0))
        yield (
            f"Recharge   {stores:,} of the stores return towards a known level, "
            f"in {slots:,} of {kw.shape[-1]:,} slots"
        )
        return
    is_optimal = result.status in ("converged", "degraded")
    obstacle = scenario.feeder.obstacle_to_recharge(scenario.objective.ordering)
    if obstacle or has_schedule(problem) or not (is_optimal and problem.utility.maximises_geomean):
        return
    gain = gain_from_recharge(problem, kw / KW_PER_MW)
    if gain >= _WORTH_SAYING:
        yield (
            f"Recharge   the band could be at least {floor(100 * gain)}% wider "
            "with objective.recharge = true"
        )
