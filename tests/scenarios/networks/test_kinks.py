"""A tap that runs out between the edges, where a voltage then peaks."""

import numpy as np
import pytest

import feederflex
from feederflex.scenarios.networks.phases import kinks

SHARES = np.linspace(0, 1, 2001)


@pytest.mark.parametrize("corner", [0.1, 0.3, 0.5, 0.85])
@pytest.mark.parametrize("bend", [-0.004, 0.0, 0.004])
def test_the_fit_finds_the_peak_of_a_curve_with_a_corner(corner, bend):
    def curve(share):
        tent = np.minimum(share * (1 - corner), corner * (1 - share))
        return 1 + 0.002 * share + bend * share * (1 - share) + 0.08 * tent

    step = 1e-7
    edges, inside = np.array([[1.0], [0.0]]), np.array([[1 - step], [step]])
    tangents = curve(edges) + (curve(inside) - curve(edges)) / step
    found = kinks.peak_above_edges(curve(np.array([[1.0], [0.0], [0.5]])), tangents)

    true = curve(SHARES).max() - curve(1.0)
    assert true - 1e-7 <= found[0] <= 1.03 * true + 4e-4


def test_a_voltage_that_is_held_and_then_falls_has_no_peak():
    values, tangents = np.array([[1.0], [0.97], [1.0]]), np.array([[1.0], [1.07]])
    assert kinks.peak_above_edges(values, tangents)[0] <= 0.03 / 8 + 1e-12  # the parabola's


def test_each_tap_s_end_is_found_in_its_own_slot():
    edges = np.zeros((1, 2, 2, 3))
    edges[0, 0, 0] = 1.0, 0.2, 0.5  # the upper edge's active power

    def taps_at(setpoints):
        power = setpoints[0, 0]
        return np.clip([1.07 + 0.1 * power, 0.97 - 0.1 * power], 0.9, 1.1)

    found = kinks.requests_at_ends(edges, np.array([[0.9, 1.1]] * 2), taps_at)
    assert found[0, 0] == pytest.approx(np.array([[0.3, 0, 0.3], [0.7, 0, 0]]), abs=3e-4)


FEEDER = """
slot_minutes = 360
profiles = "day.csv"
loads = [
  { id = "mill", bus = "fork", connection = "delta", p_kw = 1100, q_kvar = 100, profile = "day" },
  { id = "inn", bus = "fork", phases = "b", p_kw = 5 },
  { id = "hamlet", bus = "end", phases = "a", p_kw = 150, q_kvar = 50, profile = "day" },
]
batteries = [{ id = "store", bus = "fork", rating_kva = 900, capacity_kwh = 15000, max_kvar = 0 }]

[feeder]
substation = "grid"
phases = "abc"
base_kv = 12.47
lines = [
  { from = "grid", to = "pole", r_ohm = 3, x_ohm = 3, r0_ohm = 4, x0_ohm = 8 },
  { from = "boosted", to = "fork", r_ohm = 1, x_ohm = 1.5 },
  { from = "fork", to = "end", phases = "a", r_ohm = 2, x_ohm = 1 },
]

[[feeder.regulators]]
id = "booster"
from = "pole"
to = "boosted"
set_v = 119.5
r_v = 12
ct_a = 200
max_tap = 1.03
"""


def boosted(folder, changes):
    (folder / "day.csv").write_text("time,day\n00:00,0.5\n06:00,0.7\n", encoding="utf-8")
    (folder / "boosted.toml").write_text(FEEDER, encoding="utf-8")
    return feederflex.load(folder / "boosted.toml", set=changes)


def voltages_across_band(result):
    """Return the highest voltage at each of many requests, as [request, slot]."""
    table, count = result.devices, len(result.problem.devices)
    up, low = (
        np.stack([table[f"p_{edge}_kw"], table[f"q_{edge}_kvar"]]).reshape(2, count, 1, -1)
        for edge in ("up", "low")
    )
    requests = (low + SHARES[::10, None] * (up - low)).swapaxes(0, 1) / 1000
    return result.problem.flow(requests).voltage_pu.max(axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["agents", "central"])
def test_a_band_keeps_its_limit_where_the_tap_runs_out(tmp_path, solver):
    changes = {"feeder.v_max_pu": 1.027, "batteries.store.max_kvar": 900}
    scenario = boosted(tmp_path, changes)
    if solver == "agents":
        result = feederflex.run(scenario, runtime="sim", out=tmp_path / "run")
    else:
        result = feederflex.central(scenario)

    assert result.status == "converged", result.reason
    highest_pu = voltages_across_band(result)
    assert highest_pu.max() > highest_pu[[0, -1]].max() + 0.002
    assert highest_pu.max() <= 1.027 - result.summary["voltage_margin_pu"] + 1e-4
    assert result.device_width_kw == pytest.approx(15000 / 12, rel=1e-3)  # all that the store has


def test_a_feeder_with_a_band_is_not_called_infeasible(tmp_path):
    scenario = boosted(tmp_path, {"feeder.v_max_pu": 1.022})
    result = feederflex.run(scenario, runtime="sim", out=tmp_path / "run")

    assert result.status == "not-converged"
    assert "so try `central`" in result.reason
    assert feederflex.central(scenario).status == "converged"
