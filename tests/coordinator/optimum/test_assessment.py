"""The assessment of a band: each kind of breach with its place, slot and amount, and the gaps."""

from dataclasses import replace

import numpy as np
import pytest

from feederflex.coordinator.optimum.assessment import BreachKind, assess
from feederflex.coordinator.optimum.solver import solve_centrally
from feederflex.coordinator.optimum.wording import breach_in_words
from feederflex.scenarios.arrays import LOW, UP, P, Q
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.model import Feeder, Line, Scenario
from feederflex.scenarios.problem import build_problem
from feederflex.scenarios.profiles import Profiles
from tests.support.feeder_with_every_device import with_feeder
from tests.support.markets import ALL_DAY, selling, with_objective
from tests.support.small_feeders import VILLAGE

ROOMY = with_feeder(VILLAGE, v_min_pu=0.7, v_max_pu=1.2)


def at_fallback(scenario):
    problem = build_problem(scenario)
    return problem, problem.setpoints_from({})


def one_load(kw, power_flow, rating_kva=None):
    """Behind 0.1 ohm at 1 kV. It draws half as much in slot 0 as in slot 1."""
    line = Line("grid", "home", 0.1, 0.0, rating_kva=rating_kva)
    feeder = Feeder("grid", 1.0, (line,), power_flow=power_flow, rating_basis="power")
    profiles = Profiles(2, {"day": np.array([0.5, 1.0])})
    load = Load("heater", "home", kw, 0, "day")
    return Scenario(name="one", slot_minutes=60, profiles=profiles, feeder=feeder, loads=(load,))


@pytest.mark.parametrize(
    ("device", "index", "kw", "kind", "amount"),
    [
        ("houses", (P, UP, 1), -29, BreachKind.ACTIVE_RANGE, 1),
        ("bank", (Q, UP, 2), 5.02, BreachKind.REACTIVE_RANGE, 0.02),
        ("cellar", (P, LOW, 3), 1, BreachKind.ACTIVE_ORDER, 1),
        ("cellar", (Q, LOW, 3), 2, BreachKind.REACTIVE_ORDER, 2),
        ("shed", (P, UP, 5), 4, BreachKind.LOW_LEVEL, 2),
        ("cellar", (P, LOW, 5), -4, BreachKind.HIGH_LEVEL, 1),
    ],
)
def test_a_devices_breach_has_its_kind_place_slot_and_amount(device, index, kw, kind, amount):
    problem, setpoints = at_fallback(ROOMY)
    setpoints[[d.id for d in problem.devices].index(device)][index] = kw / 1000
    worst = assess(ROOMY, problem, setpoints).breaches[0]
    assert (worst.kind, worst.place, worst.slot) == (kind, device, index[-1])
    assert worst.amount == pytest.approx(amount)


@pytest.mark.parametrize(
    ("scenario", "kind", "place", "amount"),
    [
        # v² = 1 - 2rp in the linear model, and v² - v + rp = 0 in AC.
        (one_load(600, "linear"), BreachKind.UNDERVOLTAGE, "home", 0.95 - 0.88**0.5),
        (one_load(600, "ac"), BreachKind.UNDERVOLTAGE, "home", 0.95 - (1 + 0.76**0.5) / 2),
        (one_load(100, "ac", 100), BreachKind.OVERLOAD, "grid-home", 200 / (1 + 0.96**0.5) - 100),
        (one_load(3000, "ac"), BreachKind.COLLAPSE, "home", np.inf),
    ],
)
def test_the_feeders_breaches_match_closed_forms(scenario, kind, place, amount):
    worst = assess(scenario, *at_fallback(scenario)).breaches[0]
    assert (worst.kind, worst.place, worst.slot) == (kind, place, 1)
    assert worst.amount == pytest.approx(amount)


def test_a_band_that_leaves_out_its_baseline_is_in_breach():
    scenario = with_objective(ROOMY, baseline="uncontrolled")
    problem, setpoints = at_fallback(scenario)
    setpoints[[d.id for d in problem.devices].index("cellar"), P, :, 2] = 0.001
    (breach,) = assess(scenario, problem, setpoints).breaches
    assert (breach.kind, breach.slot, breach.amount) == (BreachKind.BASELINE, 2, pytest.approx(1))
    for kind in BreachKind:
        assert "in slot 2" in breach_in_words(replace(breach, kind=kind))


@pytest.mark.parametrize(
    "scenario", [VILLAGE, with_objective(VILLAGE, utility="quadratic"), selling(VILLAGE, ALL_DAY)]
)
def test_half_of_the_optimum_has_half_of_its_merit(scenario):
    problem = build_problem(scenario)
    optimum = solve_centrally(problem).setpoints
    half = assess(scenario, problem, (optimum + optimum.mean(axis=2, keepdims=True)) / 2)
    assert half.breaches == []
    assert half.merit == pytest.approx(assess(scenario, problem, optimum).merit / 2)
    gap = half.gap_to(optimum)
    assert gap.merit == pytest.approx(0.5)
    assert 0.4 < gap.even_width == gap.score < 0.6
