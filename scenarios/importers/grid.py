"""What every reader gives: another tool's network, which may be meshed or have several sources.

Impedances are per unit of 1 MVA and of each bus's own voltage, so voltage levels need no care.
"""

import re
from collections.abc import Container
from dataclasses import dataclass, field
from typing import NamedTuple

from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.devices.pv import Pv
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.importers.circuit import Circuit, Snapshot
from feederflex.scenarios.inputs.mistakes import listed
from feederflex.scenarios.profiles import Profiles

SUN = "pv"  # the profile of PV that brings none of its own
CONSTANT = "constant"
# Files mark "no limit" with a row of nines, or with MATPOWER's old 9900.
_UNLIMITED = re.compile(r"9{3,}|9900")

Limits = tuple[float | None, float | None]  # of a voltage: the lowest and the highest


class Link(NamedTuple):
    """A line, switch or transformer: an ideal tap at `start`, then the impedance."""

    id: str
    start: str
    end: str
    impedance_pu: complex
    ratio: float = 1.0
    rating_kva: float | None = None  # the larger of its ends' currents, at nominal voltage
    shift_deg: float = 0.0

    def seen_from(self, bus: str) -> "Link":
        if bus == self.start:
            return self
        impedance, ratio = self.impedance_pu / self.ratio**2, 1 / self.ratio
        return Link(
            self.id, self.end, self.start, impedance, ratio, self.rating_kva, -self.shift_deg
        )


class Shunt(NamedTuple):
    """A constant impedance."""

    id: str
    bus: str
    drawn_kva: complex  # at 1 pu


class Regulator(NamedTuple):
    """A generator's reactive power, which holds its bus at a voltage."""

    id: str
    bus: str
    q_kvar: float  # in the file's own power flow


class Solved(NamedTuple):
    """The tool's own power flow in one slot, with its controls at work."""

    voltages_pu: dict[str, float]
    dispatch_kva: dict[str, complex]  # injected by batteries, and by PV with no profile
    snapshot: Snapshot | None = None  # in place of the voltages, if the phases are kept


class Day(NamedTuple):
    """Profiles that belong to no calendar, and the devices that follow them, by id."""

    profiles: Profiles
    slot_minutes: float
    devices: dict[str, Load | Pv]
    solved: dict[int, Solved]  # by slot
    remark: str


class Notes:
    """What was approximated or left out, and the things that each remark is about."""

    def __init__(self) -> None:
        self._entries: list[tuple[str, str, str | None]] = []
        self._grave: set[str] = set()

    def add(self, remark: str, thing: str = "", bus: str | None = None) -> None:
        self._entries.append((remark, thing, bus))

    def warn(self, remark: str, thing: str = "", bus: str | None = None) -> None:
        """A remark that the user must not miss."""
        self._grave.add(remark)
        self.add(remark, thing, bus)

    def keep(self, buses: Container[str]) -> None:
        """Forget what concerns other buses."""
        self._entries = [entry for entry in self._entries if entry[2] is None or entry[2] in buses]

    def lines(self, most_named: int, only_warnings: bool = False) -> list[str]:
        things: dict[str, dict[str, None]] = {}
        for remark, thing, _ in self._entries:
            things.setdefault(remark, {}).update({thing: None} if thing else {})
        return [
            f"{remark}: {listed(names, most_named)}" if names else remark
            for remark, names in things.items()
            if remark in self._grave or not only_warnings
        ]


@dataclass
class Grid:
    """With every profile at 1 and `dispatch_kva` applied, this is the file's operating point."""

    tool: str
    solver: str = ""  # what gave `solved_pu`, if the tool did not
    bus_kv: dict[str, float] = field(default_factory=dict)
    aliases: dict[str, str] = field(default_factory=dict)  # other names by which a bus is known
    limits_pu: dict[str, Limits] = field(default_factory=dict)
    sources_pu: dict[str, float] = field(default_factory=dict)
    links: list[Link] = field(default_factory=list)
    loads: list[Load] = field(default_factory=list)
    fixed: list[Load] = field(default_factory=list)  # whatever else is written as a load
    ranged: set[str] = field(default_factory=set)  # loads whose range of power the file states
    pv: list[Pv] = field(default_factory=list)
    batteries: list[Battery] = field(default_factory=list)
    dispatch_kva: dict[str, complex] = field(default_factory=dict)  # injected by PV and batteries
    shunts: list[Shunt] = field(default_factory=list)
    strays: list[Shunt] = field(default_factory=list)  # line charging, and transformers' cores
    regulators: list[Regulator] = field(default_factory=list)
    # The tool's own power flow, if it was run: each bus's voltage, and that of its lowest phase.
    solved_pu: dict[str, float] = field(default_factory=dict)
    lowest_phase_pu: dict[str, float] = field(default_factory=dict)
    year: Profiles | None = None  # the file's own profiles, timed as YYYY-MM-DD HH:MM
    day: Day | None = None
    tap_changers: set[str] = field(default_factory=set)  # links whose ratio holds a voltage
    circuit: Circuit | None = None  # in place of links and shunts, if the phases are kept
    notes: Notes = field(default_factory=Notes)
    warnings: list[str] = field(default_factory=list)

    def add_fixed(self, id: str, bus: str, drawn_kva: complex, remark: str) -> None:
        p_kw, q_kvar = (tidy(round(part, 6)) for part in (drawn_kva.real, drawn_kva.imag))
        self.fixed.append(Load(id, bus, p_kw, q_kvar))
        self.notes.add(remark, id, bus)

    def limit(self, bus: str, low_pu: float, high_pu: float) -> None:
        """Narrows a bus's limits. Files write 0 and 2 for none, and one value twice at a source."""
        low, high = self.limits_pu.get(bus, (None, None))
        if low_pu != high_pu:
            low = max(tidy(low_pu), low or 0) if 0 < low_pu < 2 else low
            high = min(tidy(high_pu), high or 2) if 0.1 <= high_pu < 2 else high
        self.limits_pu[bus] = low, high


def rated(number: float) -> float:
    """A rating in the file's own unit, or 0 if the number only stands for none."""
    return number if number > 0 and not _UNLIMITED.fullmatch(f"{number:.9g}") else 0.0


def rating_of_ends(start_kva: float | None, end_kva: float | None, ratio: float) -> float | None:
    """A link's rating, from the current that each end may carry, as kVA at its bus's voltage.

    The current at the start is `ratio` times that at the end, and a rating limits the larger.
    """
    at_end = [kva for kva in (start_kva and start_kva / ratio, end_kva) if kva]
    return max(ratio, 1.0) * min(at_end) if at_end else None


def below_rating(limit: float, rating_kva: float) -> float | None:
    """An inverter's limit in kW or kvar, or None if its rating says as much already."""
    return tidy(limit) if tidy(limit) < rating_kva else None


def no_power_flow(load_kw: float) -> InputError:
    return InputError(
        f"no AC power flow was found at its load of {load_kw:,.0f} kW; "
        "check the units of its loads and impedances"
    )


def tidy(number: float) -> float:
    """Without the noise that converting units leaves in the last digits, and without -0."""
    return float(f"{number:.9g}") + 0.0
