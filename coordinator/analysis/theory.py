"""The paper's Section III as functions. None of them solves anything, or looks at a voltage.

They speak of the paper's ordered trajectories, whether or not a scenario lets stores recharge.
"""

import os
from dataclasses import dataclass, replace

import numpy as np

from feederflex.coordinator.analysis.water_filling import Basin, instant_width
from feederflex.coordinator.results import tables
from feederflex.coordinator.results.result import Result
from feederflex.scenarios.arrays import KW_PER_MW, LOW, UP, Array, P, geomean
from feederflex.scenarios.devices.kind import StoreKind
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.overrides import Overrides
from feederflex.scenarios.format.reader import load
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem, build_problem

Subject = str | os.PathLike[str] | Scenario | Result


@dataclass(frozen=True, eq=False)
class WaterFilling:
    """The band of Theorem 2. With equal weights, `width_kw` is `max(level_kw, floor_kw)`."""

    level_kw: float  # W of (12); with weights, that of a slot of average weight
    floor_kw: Array  # R_t of (14): what PV and flexible loads offer in each slot
    width_kw: Array
    geomean_width_kw: float


def water_level(scenario: Subject = "ieee37", *, set: Overrides | None = None) -> WaterFilling:
    """Lemma 1 and Theorem 2: the stores' usable capacity, poured into the narrowest slots.

    This is the optimum while no limit of the feeder or battery rating binds, and a bound for
    other stores. `scenario` may also be a run's result, whose lost buses are then left out.
    """
    _, problem = _problem(scenario, set)
    basin = Basin.of(problem)
    floor = instant_width(problem)
    width = floor.copy()
    level, width[basin.slots] = basin.filled()
    mean = geomean(width, problem.weights)
    return WaterFilling(KW_PER_MW * level, KW_PER_MW * floor, KW_PER_MW * width, KW_PER_MW * mean)


def device_extremes(scenario: Subject = "ieee37", *, set: Overrides | None = None) -> tables.Table:
    """Lemma 2: where each device runs while no voltage limit binds, in the rows of devices.csv.

    Of a store it gives only the level after the last slot, which its rating must let it reach.
    What the lemma leaves open is NaN.
    """
    loaded, problem = _problem(scenario, set)
    power = KW_PER_MW * np.reshape(
        [(d.upper[P], d.lower[P]) for d in problem.devices], (-1, 2, loaded.profiles.slots)
    )
    levels = tables.levels_of(loaded, power)  # which is right for a store at a lost bus
    for row, (item, device) in enumerate(zip(loaded.devices, problem.devices, strict=True)):
        if isinstance(item, StoreKind) and device.store:
            power[row] = levels[row] = np.nan
            dynamics = item.dynamics(loaded.profiles, loaded.slot_minutes)
            levels[row, :, -1] = item.sign * dynamics.low[-1], item.sign * dynamics.high[-1]
    columns = {"p_up_kw": power[:, UP] + 0.0, "p_low_kw": power[:, LOW] + 0.0}
    columns |= tables.level_columns(loaded, levels)
    return tables.by_slot(loaded, tables.device_labels(problem), columns)


def width_bound(scenario: Subject = "ieee37", *, set: Overrides | None = None) -> float:
    """Proposition 1, in kW: no band has a greater `device_width_kw`, under any utility.

    It is all of the flexibility, shared among the slots that count in proportion to their weights.
    """
    problem = _problem(scenario, set)[1]
    basin = Basin.for_geomean(problem)
    return KW_PER_MW * basin.even_width(basin.levelled())


def _problem(subject: Subject, overrides: Overrides | None) -> tuple[Scenario, Problem]:
    if not isinstance(subject, Result):
        scenario = _ordered(load(subject, overrides))
        return scenario, build_problem(scenario)
    if overrides:
        raise InputError("set: cannot change a finished run; pass its `scenario` instead")
    scenario = _ordered(subject.scenario)
    problem = subject.problem if scenario is subject.scenario else build_problem(scenario)
    return scenario, problem.with_fallback(subject.summary["lost"])


def _ordered(scenario: Scenario) -> Scenario:
    if not scenario.objective.recharge:
        return scenario
    return replace(scenario, objective=replace(scenario.objective, recharge=None))
