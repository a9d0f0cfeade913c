"""How far a day has come. It is saved with the launcher's history, for `resume`."""

from dataclasses import field
from typing import Any

from feederflex.protocol.plain import record
from feederflex.scenarios.arrays import Array


@record(eq=False)
class DayState:
    # The first plan, as a run would have ended with it.
    outcome: dict[str, Any]
    setpoints: Array
    # [device, P or Q, UP or LOW, slot]: what each device has been loaded with, or NaN.
    loaded: Array
    edges_kw: Array  # of the band on offer: [UP or LOW, slot]
    used: Array  # by each store
    slot: int = 0  # the next to deliver
    planned_from: int = 0  # the last slot whose plan was sought to the end
    spent: dict[str, tuple[int, int]] = field(default_factory=dict)  # by bus
    billed: tuple[int, int] = (0, 0)  # before this slot
    struck_in: dict[int, int] = field(default_factory=dict)  # the slot, by the outage's place
    rows: list[list[float]] = field(default_factory=list)  # of operation.csv
    powers: list[Array] = field(default_factory=list)
    plans: list[list[Any]] = field(default_factory=list)  # rows of plans.csv
    overruled: int = 0
    hopeless: list[str] = field(default_factory=list)
    moved: dict[str, float] | None = None  # the request, while it is moved by hand
    was_moved: bool = False  # and then handed back
    # By device: its fallback for the last slots, as its agent last corrected it.
    expected: dict[str, Array] = field(default_factory=dict)
    loaded_from: dict[str, int] = field(default_factory=dict)  # by bus: its schedule's first slot
