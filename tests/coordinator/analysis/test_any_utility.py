"""A utility that only the registry knows works with every command."""

import cvxpy as cp
import numpy as np
import pytest

import feederflex
from feederflex.scenarios.utilities.registry import UTILITIES
from feederflex.scenarios.utilities.utility import Utility
from tests.support.feeder_with_every_device import HAMLET, with_feeder
from tests.support.markets import value_errors, with_objective


class Saturating(Utility):
    """f(width) = -4·scale / (width + scale), whose optimum moves with the feeder's scale."""

    def value(self, width):
        return -4 * self.scale / (width + self.scale)

    def width_at_value(self, value):
        return -4 * self.scale / value - self.scale

    def marginal(self, width):
        return 4 * self.scale / (width + self.scale) ** 2

    def width_at_marginal(self, marginal):
        return np.sqrt(4 * self.scale / marginal) - self.scale

    def expression(self, width):
        return -4 * cp.inv_pos(width / self.scale + 1)


@pytest.mark.slow
@pytest.mark.parametrize("flow", ["linear", "ac"])
def test_it_has_values_a_curve_a_report_and_a_theory(flow, monkeypatch, tmp_path):
    # Under the name of a utility that maximises the geometric mean, which this one does not.
    monkeypatch.setitem(UTILITIES, "log", Saturating)
    scenario = with_objective(with_feeder(HAMLET, power_flow=flow), weights="homes")
    options = {"algorithm": "admm", "runtime": "sim", "values": True, "curve": True}
    result = feederflex.run(scenario, out=tmp_path, **options)
    assert result.status == "converged"
    assert "as an even width" in result.reason
    assert feederflex.verify(result).faults == []
    assert "Checked out" in feederflex.report(result).read_text()
    assert abs(result.curve["gap"][-1]) < 0.005
    assert result.device_width_kw <= result.summary["water_filling_kw"]
    errors = value_errors(scenario, [result], most=12)
    assert np.isfinite(errors).any()
    assert np.nanmax(errors) < 0.05
