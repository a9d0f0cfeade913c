from dataclasses import replace

import numpy as np
import pytest

from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.format import streaming
from feederflex.scenarios.format.overview import overview
from feederflex.scenarios.networks.linear import LinearNetwork
from feederflex.scenarios.problem import build_problem
from tests.support.random_feeders import random_feeder
from tests.support.small_feeders import with_feeder


@pytest.mark.parametrize("bytes_in_memory", [1, 10**6])
@pytest.mark.parametrize("seed", range(8))
def test_it_agrees_with_the_flow_of_the_whole_problem(monkeypatch, seed, bytes_in_memory):
    monkeypatch.setattr(streaming, "_NUMBERS_AT_ONCE", 120)  # four slots, and then two
    monkeypatch.setattr(streaming, "_BYTES_IN_MEMORY", bytes_in_memory)
    scenario = random_feeder(seed, buses=30, slots=6)
    lines = (replace(x, ratio=1 + n % 3 / 100) for n, x in enumerate(scenario.feeder.lines))
    flow = "ac" if seed % 2 else "linear"
    scenario = with_feeder(scenario, lines=tuple(lines), power_flow=flow, v_max_pu=1.5)
    if is_unmet := seed % 4 == 3:  # which only the true flow may claim
        scenario = with_feeder(scenario, v_min_pu=0.7, v_max_pu=0.8)
    seen, problem = overview(scenario), build_problem(scenario)
    for extremes, limit, pick in (
        (seen.lowest, "fallback", np.min),
        (seen.highest, "fallback", np.max),
        (seen.lowest_at_best, "upper", np.min),
        (seen.highest_at_best, "lower", np.max),
    ):
        model = None if limit == "fallback" or (limit == "lower" and is_unmet) else LinearNetwork
        pu = problem.flow(np.array([getattr(d, limit) for d in problem.devices]), model).voltage_pu
        assert extremes.pu == pytest.approx(pick(pu[1:], axis=0), abs=1e-10)
        rows = [problem.bus_index[bus] for bus in extremes.buses]
        assert extremes.pu == pytest.approx(pu[rows, range(6)], abs=1e-10)
    assert seen.range_kw == pytest.approx(1000 * sum(d.power_range for d in problem.devices))


def test_each_device_gives_its_limits_once_for_all_slots(monkeypatch):
    scenario, limits, calls = random_feeder(0, slots=48), Load.limits, []

    def counted(load, profiles, *others):
        calls.append((load.id, profiles.slots))
        return limits(load, profiles, *others)

    monkeypatch.setattr(Load, "limits", counted)
    overview(scenario)
    assert sorted(calls) == sorted((load.id, 48) for load in scenario.loads)
