"""The ranges of power that a pandapower network states for its optimal power flow."""

import math
from typing import Any, NamedTuple

from feederflex.scenarios.arrays import KW_PER_MW
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.importers.grid import rated, tidy

Row = dict[str, Any]

_UNLIMITED_MW = 1e4


class Range(NamedTuple):
    """In kW or kvar. An end that the file leaves open is infinite."""

    low: float
    high: float

    @classmethod
    def of(cls, row: Row, column: str) -> "Range":
        """From the columns min_`column` and max_`column`, in the element's own sign."""
        low, high = row.get(f"min_{column}"), row.get(f"max_{column}")
        return cls(_kilo(low, -math.inf), _kilo(high, math.inf))

    @property
    def is_stated(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    def negated(self) -> "Range":
        return Range(-self.high, -self.low)

    def nearest(self, value: float) -> float:
        return min(max(value, self.low), self.high)


def _kilo(mega: object, absent: float) -> float:
    """Files mark "no limit" with NaN, a huge number or a row of nines."""
    if (
        isinstance(mega, int | float)
        and abs(mega) < _UNLIMITED_MW
        and (not mega or rated(abs(mega)))
    ):
        return tidy(KW_PER_MW * mega)
    return absent


def has_optimal_power_flow(net: Any) -> bool:
    """Whether the file's author has marked any load, sgen or storage as controllable."""
    tables = (net[kind] for kind in ("load", "sgen", "storage"))
    return any(table["controllable"].eq(True).any() for table in tables if "controllable" in table)


def within_range(load: Load, active: Range, reactive: Range) -> list[Load]:
    """Loads that together draw what `load` does uncontrolled, and may move within the ranges.

    A scenario's load can only be cut. So room to grow is a fixed load, and an opposite one that
    cancels it until it is cut.
    """
    p_kw, q_kvar = active.nearest(load.p_kw), reactive.nearest(load.q_kvar)
    inner, outer = (active.low, active.high) if p_kw >= 0 else (active.high, active.low)
    fraction = tidy(max(inner / p_kw, 0.0)) if p_kw and math.isfinite(inner) else 1.0
    if reactive.nearest(fraction * q_kvar) == fraction * q_kvar:
        loads = [Load(load.id, load.bus, p_kw, q_kvar, min_fraction=fraction)]
    else:
        loads = [
            Load(load.id, load.bus, p_kw, min_fraction=fraction),
            Load(f"{load.id}-kvar", load.bus, 0.0, q_kvar),
        ]
    ends = [outer] if p_kw else [active.low, active.high]
    for end in ends:
        if math.isfinite(end) and (room_kw := tidy(end - p_kw)):
            name = f"{load.id}-{'more' if room_kw > 0 else 'less'}"
            loads.append(Load(name, load.bus, room_kw))
            loads.append(Load(f"{name}-unused", load.bus, -room_kw, min_fraction=0.0))
    return loads
