"""Where a scenario's devices lie in an OpenDSS circuit, and which elements they stand for."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from feederflex.scenarios.devices.capacitor import Capacitor
from feederflex.scenarios.devices.kind import DeviceKind
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.exporters.readings import Place
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem

DEVICE_CLASSES = ("load", "generator", "pvsystem", "storage", "capacitor")
_NODES = {"a": 1, "b": 2, "c": 3, "n": 4} | {str(node): node for node in range(10)}
# What an import writes as a device, though it is part of the circuit and stays there.
_OF_THE_CIRCUIT = re.compile(
    r"(capacitor|reactor|fault|line|transformer|autotrans|isource|indmach012|vccs|vsconverter)\."
    r"|(charging|no-load-losses)-"
)
# An import ends an id so if it needs several devices for one element.
_IDLING, _PART = re.compile(r"-idling$"), re.compile(r"(-(idling|kvar|[abc]{1,2}))+$")


class Leg(NamedTuple):
    place: Place
    nodes: tuple[int, int]
    nominal_kv: float

    @property
    def bus(self) -> str:
        return circuit_bus(self.place.bus)


@dataclass(frozen=True)
class Layout:
    legs: dict[str, list[Leg]]  # by the id of each device
    limited: list[Leg]  # across which the voltage limits hold
    share: float = 1.0  # of each power, which is a third in a model of one phase for three


class Survey(NamedTuple):
    """What a look at the user's own circuit finds."""

    layout: Layout
    warnings: list[str]


@dataclass(frozen=True)
class Roles:
    """What a script does with each device. One in neither list stays as the circuit has it."""

    followers: list[DeviceKind]  # the circuit's own loads, which keep their models
    added: list[DeviceKind]
    replaced: dict[str, list[str]]  # by an added device's id, the names that its element may have
    replaces_all: bool  # as a scenario does that was not imported from a script


def circuit_bus(bus: str) -> str:
    """An import names a part of a bus by its nodes, as in "c.2"."""
    return bus.partition(".")[0].lower()


def roles_of(scenario: Scenario) -> Roles:
    ids = {device.id for device in scenario.devices}
    is_imported = any(_is_an_element(id) for id in ids) or not scenario.loads
    part = _PART if scenario.feeder.is_unbalanced else _IDLING
    roles = Roles([], [], {}, replaces_all=not is_imported)
    for device in scenario.devices:
        id, whole = device.id, part.sub("", device.id)
        is_switched = isinstance(device, Capacitor) and device.profile is not None
        if id.startswith("load.") and id == whole and isinstance(device, Load):
            roles.followers.append(device)
        elif is_switched or not (is_imported and _OF_THE_CIRCUIT.match(id)):
            roles.added.append(device)
            if _is_an_element(id):
                # The ending may be the import's, or that of the element's own name.
                roles.replaced[id] = [id] if whole in ids else [id, whole]
    return roles


def is_part(scenario: Scenario, id: str) -> bool:
    """Whether a device may stand for only a part of an element."""
    return bool((_PART if scenario.feeder.is_unbalanced else _IDLING).search(id))


def layout_of_phases(scenario: Scenario, problem: Problem) -> Layout:
    """An unbalanced scenario says it all. Its limited legs are in the order of a flow's."""
    renumbered = {level.bus: level.nodes or "" for level in scenario.feeder.levels}
    layout = Layout({}, [])
    for bus in problem.buses:
        wiring = bus.wiring
        assert wiring
        nodes = _NODES | {
            conductor: int(node)
            for conductor, node in re.findall(r"(\w)=([0-9]+)(?!\S)", renumbered.get(bus.name, ""))
        }
        conductors, legs = (*wiring.conductors, "0"), []
        for leg in wiring.legs:
            one, other = (conductors[end] for end in leg.ends)
            if unknown := {one, other} - nodes.keys():
                raise InputError(
                    f"bus {bus.name}: conductor {min(unknown)} has no node in OpenDSS; "
                    f'give it one in feeder.levels, as in nodes = "{min(unknown)}=5"'
                )
            nominal_kv = leg.nominal * wiring.base_kv
            legs.append(Leg(Place(bus.name, leg.name), (nodes[one], nodes[other]), nominal_kv))
        layout.limited.extend(x for x, leg in zip(legs, wiring.legs, strict=True) if leg.is_limited)
        for id, attachment in wiring.attachments.items():
            layout.legs[id] = [legs[index] for index in attachment.legs]
    return layout


def _is_an_element(id: str) -> bool:
    kind, _, name = id.partition(".")
    return kind in DEVICE_CLASSES and bool(name)
