"""What a run tells its observers, in order: `Started`, then any of the others, then `Finished`.

An observer is called in the launcher's own loop, so it must be quick, and must change nothing that
it is given. After an error or a kill there is no `Finished`. `solve/recording.py` lists them all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from feederflex.agents.hosting.notices import (
    Advanced,
    Checked,
    Delivering,
    Iterated,
    Recorded,
    Said,
    Statuses,
    Stepped,
    Traced,
)
from feederflex.agents.stopping.finding import SafeBand
from feederflex.coordinator.results.summary import Summary
from feederflex.scenarios.arrays import Array


@dataclass(frozen=True)
class Started:
    summary: Summary


@dataclass(frozen=True)
class Incident:
    """A fault, a restart, or anything else that makes a line of events.jsonl."""

    seconds: float
    iteration: int
    event: str
    details: dict[str, Any]  # the `bus` or `link`, and whatever else its kind has


@dataclass(frozen=True)
class Secured:
    """Under `anytime`, every bus's share of this band is in, so a run that stops now has it."""

    band: SafeBand


@dataclass(frozen=True)
class Delivered:
    """Under `operate`, a slot is over."""

    slot: int
    row: list[float]  # the edges, the request and the meter in kW; two voltages; messages and bytes
    voltages_pu: Array  # by the network's `voltage_places`
    rating_shares: Array  # by its `rated_places`
    taps: Array  # by its `regulators`


@dataclass(frozen=True)
class Finished:
    summary: Summary


_FromAgents = (
    Advanced | Checked | Traced | Said | Recorded | Iterated | Delivering | Stepped | Statuses
)
Event = Started | _FromAgents | Secured | Incident | Delivered | Finished
Observer = Callable[[Event], None]
