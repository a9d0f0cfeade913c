"""Safe bands of random tight feeders, against the central solver and physics that is not ours."""

import numpy as np
import pytest

import feederflex
from tests.support.independent_physics import misses
from tests.support.random_ac_feeders import real_feeder
from tests.support.random_feeders import random_feeder
from tests.support.runs import exactly, quick_then_slow
from tests.support.small_feeders import assert_deliverable

# Far too few to converge, so that most iterates break a limit and have to be trimmed.
EARLY = (("admm", 5), ("admm", 15), ("pcpm", 60))
NOISE = 1e-5  # of the central solver


def first_safe_run(scenario, seed):
    """An early iterate may hold no band with width in every slot, but a later one must."""
    algorithm, iterations = EARLY[seed % len(EARLY)]
    options = {"algorithm": algorithm, "runtime": "sim", "anytime": True, "force": True}
    for factor in (1, 3, 9, 27):
        result = feederflex.run(scenario, out="run", **options, **exactly(factor * iterations))
        may_close_slots = scenario.objective.utility == "quadratic"  # even at its optimum
        if result.status == "safe" and (result.geomean_width_kw or may_close_slots):
            return result
        assert result.status == "safe" or result.reason.endswith("no safe band yet")
    pytest.fail(result.reason)


@pytest.mark.parametrize("seed", quick_then_slow(9, 60))
def test_the_band_meets_every_limit_and_its_gap_is_true(seed):
    scenario = random_feeder(seed, buses=8, slots=8, tight=True)
    result = first_safe_run(scenario, seed)

    assert_deliverable(result.folder)
    assert result.summary["voltage_breach_pu"] < 1e-8  # it needs none of the allowance
    optimum_kw = feederflex.central(scenario, out="central").geomean_width_kw
    assert 1 - result.proved_gap - NOISE <= result.geomean_width_kw / optimum_kw <= 1 + NOISE
    widths_kw = result.convergence["safe_width_kw"]
    assert np.nanmax(widths_kw) == pytest.approx(result.geomean_width_kw, rel=1e-5)


@pytest.mark.parametrize("seed", quick_then_slow(3, 30))
def test_the_gap_is_true_of_the_quadratic_utility(seed):
    scenario = random_feeder(seed, buses=8, slots=8, tight=True, utility="quadratic")
    result = first_safe_run(scenario, seed)

    assert_deliverable(result.folder)
    found = feederflex.verify(result)
    assert found.faults == []
    assert -NOISE <= found.gap <= result.proved_gap + NOISE


@pytest.mark.parametrize("seed", quick_then_slow(1, 12))
def test_pandapower_finds_an_ac_band_within_its_limits(seed):
    result = first_safe_run(real_feeder(seed, buses=6, slots=8, tight=True), seed)
    misses(result).assert_within_accuracy()
    assert feederflex.verify(result, central=False).faults == []
