"""Every bound that a check tries, and not only the lowest, against the central optimum."""

from math import inf

import pytest

from feederflex.agents.stopping import judge
from feederflex.coordinator.optimum.limits import widths
from feederflex.coordinator.optimum.solver import solve_centrally
from feederflex.scenarios.problem import build_problem
from tests.support.random_feeders import random_feeder
from tests.support.runs import exactly, quick_then_slow, simulate

NOISE = 1e-5  # of the central solver


@pytest.mark.parametrize(("algorithm", "iterations"), [("admm", 80), ("pcpm", 300)])
@pytest.mark.parametrize("seed", quick_then_slow(4, 24))
def test_no_check_proves_less_than_the_optimum(seed, algorithm, iterations, monkeypatch):
    utility = "quadratic" if seed % 4 == 3 else "log"
    scenario = random_feeder(seed, 6, 6, tight=True, utility=utility, ordering="all")
    best = widths(solve_centrally(build_problem(scenario)).setpoints)
    checks, real = [], judge.judge

    def watched(utility, iteration, width, prices, evidence, *rest):
        found = real(utility, iteration, width, prices, evidence, *rest)
        checks.append((utility, prices, evidence, found))
        return found

    monkeypatch.setattr(judge, "judge", watched)
    simulate(scenario, algorithm=algorithm, **exactly(iterations))

    assert len(checks) > 2
    for utility, prices, evidence, found in checks:
        assert evidence.opposed_earning < inf
        tried = [*zip(prices, evidence.earnings, strict=False)]
        for price, earning in [*tried, (prices[judge.OPPOSED_CANDIDATE], evidence.opposed_earning)]:
            assert earning >= (1 - NOISE) * (price @ best)
        optimum = utility.even_width(best)
        assert found.even_width_bound >= (1 - NOISE) * optimum
        assert found.bound >= (1 - NOISE) * utility.mean_width(best)
        if found.safe:
            assert 1 - found.safe.gap - NOISE <= found.safe.even_width / optimum <= 1 + NOISE
