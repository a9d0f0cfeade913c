"""The correction of a forecast, against days whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest

from feederflex.agents.learning import ForecastErrors, expected_errors, powers, rest_of_day
from feederflex.coordinator.operation.plant import Plant
from feederflex.scenarios.arrays import LOW, UP, P
from feederflex.scenarios.problem import build_problem
from tests.support.random_ac_feeders import real_feeder

SLOTS, MINUTES = 72, 20
SUN = np.sin(np.linspace(-np.pi / 2, 3 * np.pi / 2, SLOTS)).clip(0)
DEMAND = -1 + 0.4 * np.cos(np.linspace(0, 2 * np.pi, SLOTS))
DAY = real_feeder(3, buses=7, slots=24, tight=False)


def corrected(forecast, true, now):
    return forecast + expected_errors(
        forecast, ForecastErrors((true - forecast)[..., :now], MINUTES)
    )


def error_left(forecast, days):
    """The root mean square error over each next hour, as a share of the forecast's own."""
    days, starts = np.array(days), range(3, SLOTS, 3)
    forecast = np.broadcast_to(forecast, days.shape)
    left = [(corrected(forecast, days, now) - days)[:, now : now + 3] for now in starts]
    return np.linalg.norm(left) / np.linalg.norm((forecast - days)[:, 3:])


@pytest.mark.parametrize("forecast", [SUN, DEMAND])
@pytest.mark.parametrize("factor", [0, 0.6, 1.3])
def test_a_steady_error_is_learnt(forecast, factor):
    assert error_left(forecast, [factor * forecast]) < 0.12


@pytest.mark.parametrize(("correlation", "most"), [(0, 1.06), (0.5, 1.03), (0.9, 0.7)])
def test_cloud_is_followed_only_as_far_as_it_lasts(correlation, most):
    noise = np.random.default_rng(0).normal(size=(SLOTS, 500))
    for slot in range(1, SLOTS):
        noise[slot] = correlation * noise[slot - 1] + np.sqrt(1 - correlation**2) * noise[slot]
    assert error_left(SUN, SUN * (1 + 0.25 * noise.T).clip(0)) < most


def test_the_correction_fades_and_leaves_the_past_alone():
    share = corrected(DEMAND, 1.2 * DEMAND, 9) / DEMAND - 1
    assert not share[:9].any()
    assert share[9] == pytest.approx(0.2, rel=0.05)
    assert (np.diff(share[9:]) < 0).all()
    assert 0 < share[-1] < 0.04


def test_a_bright_dawn_does_not_multiply_noon():
    dawn = int(SUN.astype(bool).argmax())
    true = SUN.copy()
    true[dawn] *= 5
    found = corrected(SUN, true, dawn + 1)
    assert (found - SUN).max() <= 2 * (true - SUN).max() + 1e-12
    assert not found[SUN == 0].any()


def buses_from(slot, **factors):
    columns = DAY.profiles.columns
    changed = {name: factors.get(name, factors["rest"]) * columns[name] for name in columns}
    actual = replace(DAY, profiles=replace(DAY.profiles, columns=changed))
    errors = Plant(actual, DAY).errors(slot)
    return [(bus, rest_of_day(bus, slot, {}, errors)) for bus in build_problem(DAY).buses]


@pytest.mark.parametrize("factor", [0, 0.5, 3])
def test_a_corrected_device_is_still_a_device(factor):
    for bus, rest in buses_from(11, rest=factor, outside=1):
        for before, device in zip(bus.devices, rest.devices, strict=True):
            lower, upper, fallback = powers(device)
            assert ((lower <= fallback) & (fallback <= upper)).all()
            assert np.abs(powers(device)).max() <= (device.rating or np.inf)
            assert before.size > 0 or device.size == 0


@pytest.mark.parametrize("factor", [-30, 0.5, 1.5, 30])
def test_in_any_air_a_building_is_left_a_way_to_keep_its_limits(factor):
    devices = [d for _, rest in buses_from(5, rest=1, outside=factor) for d in rest.devices]
    (pump,) = (device for device in devices if device.kind == "heat pump")
    assert ((pump.lower <= pump.fallback) & (pump.fallback <= pump.upper)).all()
    if pump.store:  # or it has only one way left
        used = pump.store.used(pump.fallback[P])
        assert (used <= pump.store.rooms[UP] + 1e-9).all()
        assert (-used <= pump.store.rooms[LOW] + 1e-9).all()
