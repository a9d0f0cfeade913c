"""The versions of the scenario format, and what a scenario stored in an earlier one means.

Format 1 had other defaults, and modelled stores otherwise. A file that a user keeps gets
today's defaults whichever version it states. The copy in a run folder, an experiment or a
deployment must keep the meaning that its result was computed with, so it is upgraded here.

Format 3 only adds the keys of an unbalanced feeder, and `[forecast]`.
"""

from dataclasses import replace
from math import ceil, floor
from typing import TypeVar

import numpy as np

from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.ev import Ev
from feederflex.scenarios.devices.heat_pump import HeatPump
from feederflex.scenarios.format.draft import Draft
from feederflex.scenarios.inputs.stamps import without_zone_name
from feederflex.scenarios.model import Scenario

FORMAT = 3
BALANCED_FORMAT = 2  # which a balanced feeder is still written in, so that older releases read it

_Unit = TypeVar("_Unit", Battery, HeatPump)


def upgrade(draft: Draft, version: int) -> None:
    """State each key that is absent, and whose default was another in that version."""
    if version == 1:
        draft.feeder.values.setdefault("power_flow", "linear")
        draft.feeder.values.setdefault("rating_basis", "power")
        if str(draft.objective.values.get("utility")).casefold() == "reserve":
            draft.objective.values.setdefault("baseline", "chosen")
        _drop_zone_names(draft)


def upgrade_stored(draft: Draft) -> int:
    """Upgrade the copy that is kept with a result, and return the version that it states.

    Its times were accepted when it was written, so they are not judged by today's rules.
    """
    version = draft.version or FORMAT
    upgrade(draft, version)
    draft.checks_times = False
    return version


def _drop_zone_names(draft: Draft) -> None:
    """In format 1, a time with a zone's name and no offset was read on the profiles' clock."""
    for kind, keys in (("evs", ("arrival", "departure")), ("products", ("start", "end"))):
        for item in draft.lists[kind]:
            for key in keys:
                if isinstance(moment := item.values.get(key), str):
                    item.values[key] = without_zone_name(moment)


def upgrade_stores(scenario: Scenario, version: int) -> Scenario:
    """Restate each store that the version modelled otherwise. This needs a sound scenario."""
    if version != 1:
        return scenario
    return replace(
        scenario,
        batteries=tuple(_ignoring_limits(unit, scenario) for unit in scenario.batteries),
        heat_pumps=tuple(_ignoring_limits(unit, scenario) for unit in scenario.heat_pumps),
        evs=tuple(_in_whole_slots(ev, scenario) for ev in scenario.evs),
    )


def _ignoring_limits(unit: _Unit, scenario: Scenario) -> _Unit:
    """In format 1, an uncontrolled store paid no heed to its limits."""
    heedless = replace(unit, fallback="ignore-limits")
    then, now = (
        one.limits(scenario.profiles, scenario.slot_minutes).fallback for one in (heedless, unit)
    )
    return unit if np.array_equal(then, now) else heedless


def _in_whole_slots(ev: Ev, scenario: Scenario) -> Ev:
    """In format 1, only the slots that lie wholly within a stay counted."""
    arrival, departure = ev.stay(scenario.profiles, scenario.slot_minutes)
    if (ceil(arrival), floor(departure)) == (arrival, departure):
        return ev
    return replace(ev, arrival=ceil(arrival), departure=floor(departure))
