"""What the page, or a script, may ask for. docs/guides/live.md lists them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from feederflex.protocol.faults import Line
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.mistakes import Mistakes, RawTable, shown, suggestion
from feederflex.scenarios.inputs.schema import FRACTION, Range, Schema
from feederflex.scenarios.problem import Problem

# Each with the keys that it takes.
KEYS = {
    **dict.fromkeys(("start", "hold", "step", "quit", "hand-back"), ()),
    "slow": ("seconds",),
    **dict.fromkeys(("kill", "pause", "restart"), ("bus",)),
    **dict.fromkeys(("cut", "mend"), ("link",)),
    "impair": ("link", "loss", "delay_ms"),
    "request": ("share", "p_kw"),
}


class NotNow(Exception):
    """The action is sound, but the run is in no state for it."""


@dataclass(frozen=True)
class Action:
    action: str
    bus: str | None = None
    link: Line | None = None
    seconds: Annotated[float, Range(0, 3600)] = 0.5
    loss: Annotated[float | None, FRACTION] = None
    delay_ms: Annotated[float | None, Range(0, 3.6e6)] = None
    share: Annotated[float | None, FRACTION] = None
    p_kw: float | None = None


_SCHEMA = Schema(Action)


def checked(values: Any, problem: Problem) -> Action:
    if not isinstance(values, Mapping):
        raise InputError(f"the body must be a JSON object, not {shown(values)}")
    with Mistakes() as mistakes:
        action = _SCHEMA.build(RawTable(dict(values), "the body"), mistakes)
    assert action
    if (name := action.action) not in KEYS:
        raise InputError(f"action: {shown(name)} is unknown{suggestion(name, KEYS)}")
    if extra := sorted(values.keys() - {"action", *KEYS[name]}):
        raise InputError(f"{extra[0]}: has no meaning for {name}")
    for key in ("bus", "link"):
        if key in KEYS[name] and getattr(action, key) is None:
            raise InputError(f"{key}: missing")
    if name == "request" and (action.share is None) == (action.p_kw is None):
        raise InputError("share and p_kw: give one of the two")
    for bus in (action.bus,) if action.bus else action.link or ():
        if bus not in problem.bus_index:
            raise InputError(f"the feeder has no bus {bus!r}{suggestion(bus, problem.bus_index)}")
    if (link := action.link) and link[1] not in problem.buses[
        problem.bus_index[link[0]]
    ].neighbours:
        raise InputError(f"link: no line joins {link[0]} and {link[1]}")
    return action
