"""A utility needs only its five methods: the general rules must agree with the closed forms."""

import cvxpy as cp
import numpy as np
import pytest

import feederflex
from feederflex.scenarios.utilities.registry import UTILITIES
from feederflex.scenarios.utilities.utility import Utility
from tests.support.feeder_with_every_device import HAMLET

RNG = np.random.default_rng(0)
WIDTH, PRICES = RNG.uniform(0.5, 2, (2, 6))
WEIGHTS = np.array([0.8, 1.2, 0.9, 1.1, 1, 1])


class SquareRoot(Utility):
    def value(self, width):
        return 2 * np.sqrt(width / self.scale)

    def width_at_value(self, value):
        return self.scale * (value / 2) ** 2

    def marginal(self, width):
        return 1 / np.sqrt(width * self.scale)

    def width_at_marginal(self, marginal):
        return 1 / (self.scale * marginal**2)

    def expression(self, width):
        return 2 * cp.sqrt(width / self.scale)


@pytest.mark.parametrize("name", ["log", "quadratic"])
def test_the_general_rules_give_the_closed_forms(name):
    utility = UTILITIES[name](scale=1.5, largest_width=8.0)
    for method, arguments in [
        ("even_width", (WIDTH, WEIGHTS)),
        ("elasticity", (1.3,)),
        ("best_width", (WIDTH, PRICES)),
        ("bound", (PRICES / 10 + 1, WEIGHTS, 20.0)),
        ("group_prices", (WIDTH, WEIGHTS, np.arange(6))),
    ]:
        general = getattr(Utility, method)(utility, *arguments)
        assert general == pytest.approx(getattr(utility, method)(*arguments), rel=1e-6), method
    level, filled = utility.water_fill(WIDTH, WEIGHTS, 3.0)
    general_level, general = Utility.water_fill(utility, WIDTH, WEIGHTS, 3.0)
    assert [general_level, *general] == pytest.approx([level, *filled])
    assert filled.sum() == pytest.approx(WIDTH.sum() + 3)


@pytest.mark.parametrize("flow", ["linear", "ac"])
def test_a_new_utility_is_solved_proved_and_verified(flow, monkeypatch, tmp_path):
    monkeypatch.setitem(UTILITIES, "quadratic", SquareRoot)
    changes = {"objective.utility": "quadratic", "feeder.power_flow": flow}
    options = {"set": changes, "out": tmp_path, "force": True}
    best = feederflex.central(HAMLET, **options)
    result = feederflex.run(HAMLET, algorithm="admm", runtime="sim", **options)
    assert (result.status, best.status) == ("converged", "converged")
    assert np.sqrt(result.width_kw).sum() == pytest.approx(np.sqrt(best.width_kw).sum(), rel=1e-3)
    assert feederflex.verify(result).faults == []
