"""Writes set-points as OpenDSS commands, to be run after the feeder's own master file.

Every power follows a daily shape, so OpenDSS can play the day whole or slot by slot. The names that
we make have only letters, digits and underscores. The circuit's own names are always quoted.
"""

import re
from collections.abc import Iterator

import numpy as np

from feederflex.scenarios.arrays import KW_PER_MW, Array, P, Q
from feederflex.scenarios.devices.kind import DeviceKind
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.exporters.opendss.layout import (
    DEVICE_CLASSES,
    Layout,
    Roles,
    is_part,
    roles_of,
)
from feederflex.scenarios.importers.opendss.script import quoted
from feederflex.scenarios.inputs.mistakes import blaming
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem

MONITOR = "feederflex"
HEADING = "! A dispatch by feederflex"
# Beyond these voltages OpenDSS turns a load into an impedance. Exempt loads ignore LoadMult.
_AT_ANY_VOLTAGE = "status=exempt vminpu=0.3 vlowpu=0.2 vmaxpu=2"
_CONTROLS = ("CapControl", "InvControl", "ExpControl", "StorageController", "GenDispatcher")
_MODELS = {(0.0, 0.0): "model=1", (2.0, 2.0): "model=2"}


def script(scenario: Scenario, problem: Problem, layout: Layout, kw: Array) -> str:
    """Return the script that plays kW and kvar [device, P or Q, slot], and records the meter."""
    slots = kw.shape[-1]
    lines = [
        f"{HEADING}, of {_plain(scenario.name)}. Run it after the master file.",
        f"! It plays {slots} slots. To see the source's power: Export Monitors {MONITOR}",
        "! To play them again one by one: Set Mode=Daily, the StepSize below and Number=1, and",
        "! then Solve for each.",
        *preparation(scenario, problem, layout, kw),
        f"New Monitor.{MONITOR} element=Vsource.source terminal=1 mode=1 ppolar=no",
        f"Set Number={slots}",
        "Solve",
    ]
    return "\n".join(lines) + "\n"


def preparation(scenario: Scenario, problem: Problem, layout: Layout, kw: Array) -> list[str]:
    """Return the commands after which each step of OpenDSS's daily mode is the next slot."""
    roles, seconds = roles_of(scenario), 60 * scenario.slot_minutes
    shapes = _Shapes(seconds)
    drawn = {id: -layout.share * injected for id, injected in _injected(problem, kw)}
    with blaming("a name cannot be written for OpenDSS", ValueError):
        replaced = list(_switching_off(scenario, roles))
        loads = [
            f"Edit {quoted(load.id)} {shapes.following(drawn[load.id])} {_AT_ANY_VOLTAGE}"
            for load in roles.followers
        ]
        added = [
            command
            for number, device in enumerate(roles.added, start=1)
            for command in _added(device, number, layout, drawn[device.id], shapes)
        ]
    has_regulators = any(regulator.live for regulator in scenario.feeder.regulators)
    return [
        "Set MaxIterations=200 MaxControlIter=200",
        # A balanced import takes each capacitor as this solution leaves it.
        *([] if scenario.feeder.is_unbalanced else ["Solve"]),
        "\n! The dispatch takes the place of these. Regulators stay at work.",
        *(f"BatchEdit {control}..* enabled=no" for control in _CONTROLS),
        *replaced,
        "",
        *shapes.commands,
        "\n! The circuit's own loads",
        *loads,
        "\n! Devices and switched capacitors, as a load on each leg. A negative load injects.",
        *added,
        "",
        f"Set Year=0 Tolerance=1e-7 Mode=Daily StepSize={seconds:.12g}s Number=1",
        *(["Set ControlMode=Static"] if has_regulators else []),
    ]


def _injected(problem: Problem, kw: Array) -> Iterator[tuple[str, Array]]:
    """Take a fixed device's power unrounded, so that all which share a profile share a shape."""
    slots = np.arange(kw.shape[-1]) % problem.substation.slots
    for device, own in zip(problem.devices, kw, strict=True):
        yield device.id, own if device.size else KW_PER_MW * device.fallback[:, slots]


def _switching_off(scenario: Scenario, roles: Roles) -> Iterator[str]:
    if roles.replaces_all:
        yield from (f"BatchEdit {kind}..* enabled=no" for kind in DEVICE_CLASSES)
    commands = {}
    for id, names in roles.replaced.items():
        for name in names:
            kind, _, own = name.partition(".")
            # Only a pattern may name what does not exist.
            pattern = f"BatchEdit {quoted(f'{kind}.^{re.escape(own)}$')}"
            commands[name] = pattern if is_part(scenario, id) else f"Edit {quoted(name)}"
    yield from (f"{command} enabled=no" for command in commands.values())


def _added(
    device: DeviceKind, number: int, layout: Layout, drawn: Array, shapes: "_Shapes"
) -> Iterator[str]:
    response, legs = device.voltage_response, layout.legs[device.id]
    if not legs:
        raise InputError(f"{device.id}: bus {device.bus} has no phase with a supply")
    terms = list(zip(np.transpose(response.shares), np.transpose(response.exponents), strict=True))
    for term, (shares, (of_p, of_q)) in enumerate(terms):
        if not shares.any():
            continue
        model = _MODELS.get((of_p, of_q), f"model=4 cvrwatts={of_p:.12g} cvrvars={of_q:.12g}")
        power = shapes.following(shares[:, None] * drawn / len(legs))
        for leg in legs:
            name = f"ff{number}_{_plain(device.id)}_{_plain(leg.place.phases)}"
            if len(terms) > 1:
                name += f"_{term + 1}"
            bus = quoted(".".join([leg.bus, *map(str, leg.nodes)]))
            rated_kv = response.rated_kv or leg.nominal_kv
            yield (
                f"New Load.{name} phases=1 bus1={bus} kV={rated_kv:.12g} "
                f"{model} {power} {_AT_ANY_VOLTAGE}"
            )


class _Shapes:
    """Makes a load shape for each course of power, once."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._names: dict[bytes, str] = {}
        self.commands: list[str] = []

    def following(self, drawn: Array) -> str:
        """Return the properties that make a load draw kW and kvar [P or Q, slot]."""
        peaks = drawn[[P, Q], np.abs(drawn).argmax(axis=1)] + 0.0
        multipliers = (drawn / np.where(peaks, peaks, 1)[:, None]).round(10) + 0.0
        if (key := multipliers.tobytes()) not in self._names:
            name = self._names[key] = f"ff{len(self._names) + 1}"
            active, reactive = (" ".join(f"{x:.10g}" for x in row) for row in multipliers)
            self.commands.append(
                f"New LoadShape.{name} npts={drawn.shape[1]} sinterval={self._seconds:.12g} "
                f"mult=[{active}] qmult=[{reactive}]"
            )
        return f"kW={peaks[P]:.12g} kvar={peaks[Q]:.12g} daily={self._names[key]}"


def _plain(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "_", text)[:40]
