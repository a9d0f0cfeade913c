"""A firm band on days other than its forecast, found from those days' own profiles.

Nothing here uses the margins that the band was made with, so it is a check on them.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product

import numpy as np

from feederflex.coordinator.analysis.band import Band
from feederflex.coordinator.optimum import limits
from feederflex.coordinator.optimum.assessment import assess
from feederflex.coordinator.optimum.wording import breach_in_words, named_slots
from feederflex.scenarios.arrays import KW_PER_MW, Array
from feederflex.scenarios.forecast import Forecast
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem
from feederflex.scenarios.profiles import Profiles

_ROUNDING = 1e-9
_MOST_STEADY_CORNERS = 16


def band_on(band: Band, day: Profiles) -> Band:
    """Return what the band's set-points come to on another day, which is then certain."""
    scenario, problem, minutes = band.scenario, band.problem, band.scenario.slot_minutes
    devices, kw = {}, band.kw.copy()
    for item, planned, own in zip(scenario.devices, problem.devices, kw, strict=True):
        true = item.limits(day, minutes)
        if planned.size > 0:
            usual = item.limits(scenario.profiles, minutes)
            own += KW_PER_MW * (item.happening(true) - item.happening(usual))[:, None]
        else:
            true = true.uncontrolled()
            own[...] = KW_PER_MW * true.fallback_setpoints
        devices[item.id] = true.recharging() if planned.recharges else true
    buses = tuple(
        replace(bus, devices=tuple(devices[d.id] for d in bus.devices), ranges=None)
        for bus in problem.buses
    )
    # Any baseline is the forecast day's, and so is any demand on the order of the edges.
    goal = replace(problem.goal, baseline="chosen", recharge=False)
    certain = replace(scenario, profiles=day, forecast=Forecast())
    return Band(certain, Problem(buses, tuple(devices.values()), goal), kw)


def trial_days(scenario: Scenario, seed: int) -> Iterator[Profiles]:
    """Yield days without end: the two extreme ones, and then corners and inner days in turn.

    A corner has each profile at an end of its range, either all day long or anew in each slot.
    """
    forecast, profiles, random = scenario.forecast, scenario.profiles, np.random.default_rng(seed)
    read = {name for item in scenario.devices for name in item.profile_names}
    names = [name for name in forecast.ranges(profiles) if name in read]
    shape = len(names), profiles.slots

    def day(places: Array) -> Profiles:
        return forecast.day(profiles, dict(zip(names, places, strict=True)))

    def injected(one: Profiles) -> Array:
        powers = (item.limits(one, scenario.slot_minutes).fallback for item in scenario.devices)
        return sum((power.sum(axis=0) for power in powers), np.zeros(profiles.slots))

    usual = injected(profiles)
    most = np.reshape([injected(forecast.day(profiles, {n: 1.0})) > usual for n in names], shape)
    yield from (day(most.astype(float)), day(1.0 - most))
    if 2 ** len(names) <= _MOST_STEADY_CORNERS:
        yield from (day(np.array(ends)) for ends in product((0.0, 1.0), repeat=len(names)))
    while True:
        yield day(random.random(shape).round())
        yield day(random.random(shape))
        yield day(random.random(len(names)).round())


def broken_promises(band: Band, days: int, seed: int) -> Iterator[str]:
    """Yield what goes wrong on the first of so many days on which anything does."""
    (up, low), random = band.edges_kw, np.random.default_rng(seed)
    is_promised = limits.is_promised(band.problem, band.kw)
    for number, day in enumerate(islice(trial_days(band.scenario, seed), days), start=1):
        true, shares = band_on(band, day), random.random((2, len(up)))
        requests = np.array([up, low, *(low + [shares[0], shares[1].round()] * (up - low))])
        kw = true.follow(requests, slice(None))
        missed = (np.abs(limits.metered_kw(true.problem, kw) - requests) * is_promised).max(axis=0)
        trajectories = np.concatenate([true.setpoints, kw / KW_PER_MW], axis=2)
        faults = list(
            map(breach_in_words, assess(true.scenario, true.problem, trajectories).breaches)
        )
        if not missed.max() <= 2 * limits.DEVICE_ACCURACY:  # edges may cross by half of that
            faults.append(f"a request is missed by {missed.max():.3g} kW in slot {missed.argmax()}")
        if faults:
            yield from (f"on trial day {number}, {fault}" for fault in faults)
            return


def promise_in_words(band: Band, days: int) -> str:
    """Say what so many trial days have shown."""
    words = f"on {days} days at the corners of the ranges and inside, every request and limit holds"
    if left_out := np.flatnonzero(~limits.is_promised(band.problem, band.kw)).tolist():
        words += f", but no request is promised in {named_slots(left_out)}"
    return words


def outside_ranges(scenario: Scenario, day: Profiles) -> str:
    """Name the first profile and slot of a day that the ranges do not cover, if there is one."""
    ranges = scenario.forecast.ranges(scenario.profiles)
    for name in dict.fromkeys(name for item in scenario.devices for name in item.profile_names):
        usual, true = scenario.profiles.columns[name], day.columns.get(name)
        if true is None:
            return f"has no profile {name!r}"
        low, high = ranges.get(name, (usual, usual))
        beyond = np.maximum(low - true, true - high) > _ROUNDING * np.abs(usual).max()
        if beyond.any():
            slot = int(beyond.argmax())
            return (
                f"profile {name!r} is {true[slot]:.12g} in slot {slot}, outside its range of "
                f"{low[slot]:.12g} to {high[slot]:.12g}, so the band promises nothing"
            )
    return ""
