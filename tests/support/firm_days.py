"""Firm bands, and what pandapower or OpenDSS makes of them on days within their ranges."""

from dataclasses import astuple, replace

import numpy as np

import feederflex
from feederflex.coordinator.analysis.band import Band
from feederflex.coordinator.analysis.other_days import band_on
from feederflex.scenarios.exporters.tools import replay
from feederflex.scenarios.forecast import Forecast
from feederflex.scenarios.profiles import Profiles
from tests.support.independent_physics import Misses, misses_of


def with_spread(scenario, sun=0.2, loads=0.03, air=0.03, **overrides):
    scenario = feederflex.load(scenario)
    spread = {load.profile: loads for load in scenario.loads if load.profile}
    spread |= {unit.profile: sun for unit in scenario.pv}
    spread |= {unit.ambient: air for unit in scenario.heat_pumps}
    return feederflex.load(scenario, {"forecast.spread": spread, **overrides})


def days_within(scenario, count, seed=0):
    """The darkest and busiest day and its opposite, then corners and inner days in turn."""
    rng, profiles, spread = np.random.default_rng(seed), scenario.profiles, scenario.forecast.spread
    is_sun = np.array([[any(name == unit.profile for unit in scenario.pv)] for name in spread])
    for number in range(count):
        signs = rng.uniform(-1, 1, (len(spread), profiles.slots))
        if number < 2:
            signs = np.where(is_sun == bool(number), 1.0, -1.0)
        elif number % 3 < 2:  # a corner, in each slot or all day long
            signs = np.sign(signs[:, :1] if number % 3 else signs)
        moved = {
            name: profiles.series(name) + sign * share * np.abs(profiles.series(name))
            for (name, share), sign in zip(spread.items(), signs, strict=True)
        }
        yield replace(profiles, columns={**profiles.columns, **moved})


def dispatches(result, count):
    """Yield each day, requests [2, slot], and the kW and kvar that meet them.

    The requests jump between opposite edges, except that on later days a quarter lie inside.
    """
    assert result.status == "converged", result.reason
    band, rng = Band.of(result), np.random.default_rng(1)
    for number, day in enumerate(days_within(result.scenario, count)):
        shares = rng.random(day.slots).round()
        if number > 1:
            shares = np.where(rng.random(day.slots) < 0.25, rng.random(day.slots), shares)
        requests = result.p_low_kw + np.array([shares, 1 - shares]) * result.width_kw
        kw = band_on(band, day).follow(requests, slice(None))
        _assert_possible(result.scenario, day, kw)
        yield day, requests, kw


def misses_in_pandapower(result, count):
    ids, found = [device.id for device in result.scenario.devices], []
    for day, requests, kw in dispatches(result, count):
        true = replace(result.scenario, profiles=day)
        found.append(astuple(misses_of(true, ids, kw[:, 0], kw[:, 1], requests)))
    return Misses(*np.max(found, axis=0))


def misses_in_opendss(result, master, count):
    """Limits are judged with the regulators at work, and the meter with their taps held."""
    scenario, (days, requests, kw) = result.scenario, zip(*dispatches(result, count), strict=True)
    columns = {name: np.concatenate([d.columns[name] for d in days]) for name in days[0].columns}
    profiles = Profiles(count * scenario.profiles.slots, columns)
    in_a_row = replace(scenario, profiles=profiles, forecast=Forecast())
    kw = np.concatenate(kw, axis=-1).reshape(len(scenario.devices), 2, -1)
    names = [regulator.name for regulator in result.problem.network().regulators]
    taps = dict(zip(names, result.problem.flow(kw / 1000).taps, strict=True))
    played = replay(master, in_a_row, kw, taps, starts=2, seed=0)

    own, feeder = {bus.name: bus for bus in scenario.feeder.buses}, scenario.feeder
    low = np.array([[own.get(bus, feeder).v_min_pu or feeder.v_min_pu] for bus, _ in played.places])
    high = np.array(
        [[own.get(bus, feeder).v_max_pu or feeder.v_max_pu] for bus, _ in played.places]
    )
    rounds = [played.held, *played.at_work]
    voltages = np.array([one.voltage_pu for one in rounds])
    return Misses(
        meter_kw=np.abs(played.held.meter_kw - np.concatenate(requests, axis=-1).ravel()).max(),
        voltage_pu=np.max([low - voltages, voltages - high], initial=0.0),
        rating=np.max([one.loading for one in rounds], initial=1.0) - 1,
        level=0.0,
    )


def _assert_possible(scenario, day, kw):
    """Each load and PV does what it truly can, by its own keys."""
    own, slack = dict(zip((device.id for device in scenario.devices), kw, strict=True)), 0.01
    for load in scenario.loads:
        demand = [load.p_kw * day.series(load.profile)]
        demand.append(load.q_kvar * day.series(load.q_profile or load.profile))
        ends = np.sort([np.array(demand), load.min_fraction * np.array(demand)], axis=0)[:, :, None]
        assert (np.abs(-own[load.id] - (-own[load.id]).clip(*ends)) <= slack).all(), load.id
    for unit in scenario.pv:
        peak_kw = unit.rating_kva if unit.peak_kw is None else unit.peak_kw
        available = (peak_kw * day.series(unit.profile)).clip(0, unit.rating_kva)
        p_kw, q_kvar = own[unit.id]
        assert (np.abs(p_kw - p_kw.clip(unit.min_fraction * available, available)) <= slack).all()
        assert (np.hypot(p_kw, q_kvar) <= unit.rating_kva + slack).all(), unit.id
