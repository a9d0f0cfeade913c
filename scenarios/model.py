"""A scenario as the user wrote it, in the file's own names and units.

The reader guarantees that it is valid, and `problem` turns it into numbers. Numbers that we divide
by stay well away from zero. Upper limits catch volts typed as kilovolts, and per cent as per unit.
"""

from dataclasses import dataclass, field, fields
from typing import Annotated, Literal, get_args

from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.capacitor import Capacitor
from feederflex.scenarios.devices.ev import Ev
from feederflex.scenarios.devices.heat_pump import HeatPump
from feederflex.scenarios.devices.kind import DeviceKind
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.devices.pv import Pv
from feederflex.scenarios.equipment import (
    KILOVOLTS,
    Element,
    Level,
    LineCode,
    Regulator,
    Shunt,
    Transformer,
)
from feederflex.scenarios.forecast import Forecast
from feederflex.scenarios.inputs.conductors import CONDUCTORS, UNBALANCED
from feederflex.scenarios.inputs.schema import NOT_NEGATIVE, POSITIVE, OneOf, Range
from feederflex.scenarios.networks.network import RatingBasis
from feederflex.scenarios.products import Product
from feederflex.scenarios.profiles import Profiles
from feederflex.scenarios.utilities.registry import RESERVE, UTILITIES

Baseline = Literal["chosen", "uncontrolled"]
Ordering = Literal["all", "active"]
_TAP = Range(0.001, 1000)


@dataclass(frozen=True)
class Line:
    """An edge of the tree. Each has exactly one.

    On an unbalanced feeder, one with no impedance of its own stands for the transformers,
    regulators and elements between its buses. The reader adds those that the user leaves out.
    """

    from_bus: Annotated[str, "one of its buses"]
    to_bus: Annotated[str, "the other"]
    r_ohm: Annotated[float | None, NOT_NEGATIVE, "of the whole line, per phase"] = None
    x_ohm: Annotated[float | None, "likewise"] = None
    ratio: Annotated[float, _TAP, "a fixed tap: the no-load voltage at to over that at from"] = 1.0
    id: Annotated[str | None, "a name, for --set"] = None
    rating_kva: Annotated[float | None, POSITIVE, "its most current, at nominal voltage"] = None
    phases: Annotated[str | None, UNBALANCED, CONDUCTORS, "all that feed it if absent"] = None
    r0_ohm: Annotated[float | None, UNBALANCED, NOT_NEGATIVE, "in zero sequence"] = None
    x0_ohm: Annotated[float | None, UNBALANCED, "likewise"] = None
    b_us: Annotated[float | None, UNBALANCED, "its charging, in microsiemens"] = None
    b0_us: Annotated[float | None, UNBALANCED, "zero sequence; b_us if absent"] = None
    code: Annotated[str | None, UNBALANCED, "a line code, in place of impedances"] = None
    length: Annotated[float | None, UNBALANCED, POSITIVE, "in the unit of that code's per"] = None
    rating_a: Annotated[float | None, UNBALANCED, POSITIVE, "the most in each conductor"] = None

    @property
    def has_conductors(self) -> bool:
        """Whether it is a line in its own right, and does not only stand for other equipment."""
        return self.r_ohm is not None or self.code is not None


@dataclass(frozen=True)
class BusLimits:
    name: Annotated[str, "of the bus"]
    v_min_pu: Annotated[float | None, Range(0, 10), "the feeder's if absent"] = None
    v_max_pu: Annotated[float | None, Range(0.1, 10), "likewise"] = None


@dataclass(frozen=True)
class Feeder:
    substation: str
    base_kv: Annotated[float, KILOVOLTS]
    lines: tuple[Line, ...]
    v_substation_pu: Annotated[float, Range(0.1, 10)] = 1.0
    v_min_pu: Annotated[float, Range(0, 10)] = 0.95
    v_max_pu: Annotated[float, Range(0.1, 10)] = 1.05
    power_flow: Annotated[str, OneOf(("linear", "ac"))] = "ac"
    buses: tuple[BusLimits, ...] = ()
    rating_basis: RatingBasis = "current"
    phases: Annotated[str | None, CONDUCTORS] = None  # the source's, which makes it unbalanced
    source_angle_deg: Annotated[float | None, UNBALANCED, Range(-360, 360)] = None
    source_r_ohm: Annotated[float | None, UNBALANCED, NOT_NEGATIVE] = None
    source_x_ohm: Annotated[float | None, UNBALANCED] = None
    source_r0_ohm: Annotated[float | None, UNBALANCED, NOT_NEGATIVE] = None
    source_x0_ohm: Annotated[float | None, UNBALANCED] = None
    line_codes: tuple[LineCode, ...] = ()
    transformers: tuple[Transformer, ...] = ()
    regulators: tuple[Regulator, ...] = ()
    elements: tuple[Element, ...] = ()
    shunts: tuple[Shunt, ...] = ()
    levels: tuple[Level, ...] = ()

    @property
    def is_unbalanced(self) -> bool:
        return self.phases is not None

    def obstacle_to_recharge(self, ordering: Ordering) -> str | None:
        """Say why a voltage could pass both edges' if devices move by different shares."""
        if self.is_unbalanced:
            return "which is not so between the phases of an unbalanced feeder"
        if ordering == "active":
            return 'and both powers are in order, which ordering = "active" does not ensure'
        for line in filter(None, self.lines):
            if (line.x_ohm or 0) < 0:
                ends = f"{line.from_bus} to {line.to_bus}"
                return f"which is not so with the negative impedance of the line from {ends}"
        return None


@dataclass(frozen=True)
class Objective:
    utility: Annotated[str, OneOf([*UTILITIES, RESERVE])] = "log"
    weights: str | None = None
    ordering: Ordering = "all"
    loss_weight: Annotated[float, Range(0, 1000)] = 0.1
    baseline: Baseline | None = None
    products: tuple[Product, ...] = ()
    recharge: bool | None = None  # false if absent

    @property
    def baseline_in_force(self) -> Baseline:
        """By default reserve is measured from the uncontrolled power, and a band is free."""
        return self.baseline or ("uncontrolled" if self.utility == RESERVE else "chosen")


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """A feeder, its devices and their profiles. `feederflex.load` makes one."""

    name: str
    slot_minutes: float
    profiles: Profiles
    feeder: Feeder
    loads: tuple[Load, ...] = ()
    capacitors: tuple[Capacitor, ...] = ()
    pv: tuple[Pv, ...] = ()
    batteries: tuple[Battery, ...] = ()
    objective: Objective = Objective()
    evs: tuple[Ev, ...] = ()
    heat_pumps: tuple[HeatPump, ...] = ()
    forecast: Forecast = field(default_factory=Forecast)

    @property
    def devices(self) -> tuple[DeviceKind, ...]:
        return tuple(device for name in KINDS for device in getattr(self, name))

    def __repr__(self) -> str:
        return (
            f"<Scenario {self.name!r}: {len(self.feeder.lines) + 1} buses, "
            f"{len(self.devices)} devices, {self.profiles.slots} slots>"
        )


# Each tuple in a scenario is a list of devices, by the same name in the file.
KINDS: dict[str, type[DeviceKind]] = {
    spec.name: get_args(spec.type)[0] for spec in fields(Scenario) if get_args(spec.type)
}
