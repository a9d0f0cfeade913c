"""Gives each switched capacitor a profile: its state at each slot's uncontrolled power."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from feederflex.scenarios.arrays import KW_PER_MW, P, Q
from feederflex.scenarios.devices.kind import VoltageResponse
from feederflex.scenarios.importers.circuit import EARTH, Pair
from feederflex.scenarios.importers.grid import Grid
from feederflex.scenarios.importers.opendss.engine import in_own_process
from feederflex.scenarios.importers.phases.naming import Names
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import build_problem

_PLAY_DAY = "feederflex.scenarios.importers.opendss.playing:play_day"


class StandIn(NamedTuple):
    """One leg of a device, which OpenDSS is given as a load."""

    leg: Pair
    rated_kv: float
    response: VoltageResponse


def with_switching(scenario: Scenario, path: Path, grid: Grid, names: Names) -> Scenario:
    """OpenDSS plays the day once, with the scenario's devices in place of the script's."""
    assert grid.circuit
    switched = grid.circuit.solved.switched_in
    elements = {unit.id: grid.circuit.wholes.get(unit.id, unit.id) for unit in scenario.devices}
    if not any(elements[unit.id] in switched for unit in scenario.capacitors):
        return scenario
    responses = {unit.id: unit.voltage_response for unit in scenario.devices}
    for unit in scenario.capacitors:
        del responses[unit.id]
    stand_ins, drawn_kva = [], []
    for bus in build_problem(scenario).buses:
        assert bus.wiring
        wiring = bus.wiring
        nodes = [*names.nodes(bus.name, wiring.conductors), EARTH]
        for device in (device for device in bus.devices if device.id in responses):
            attachment = wiring.attachments[device.id]
            total_kva = -KW_PER_MW * (device.fallback[P] + 1j * device.fallback[Q])
            for one, other in (wiring.legs[index].ends for index in attachment.legs):
                rated_kv = attachment.rated * wiring.base_kv
                stand_ins.append(
                    StandIn((nodes[one], nodes[other]), rated_kv, responses[device.id])
                )
                drawn_kva.append(total_kva / len(attachment.legs))
    slots = scenario.profiles.slots
    hours = np.arange(1, slots + 1) * scenario.slot_minutes / 60
    replaced = {elements[id] for id in responses}
    shares, unsettled = in_own_process(
        _PLAY_DAY, path.absolute(), stand_ins, replaced, np.reshape(drawn_kva, (-1, slots)), hours
    )
    for slot in unsettled:
        remark = "OpenDSS's controls did not settle, so capacitors are as they last stood, in slots"
        grid.notes.warn(remark, str(slot))

    columns, capacitors = dict(scenario.profiles.columns), []
    for unit in scenario.capacitors:
        if (element := elements[unit.id]) not in switched:
            capacitors.append(unit)
            continue
        column = re.sub(r"\W", "_", unit.id)
        while column in columns:
            column += "_"
        columns[column] = shares[element]
        capacitors.append(replace(unit, profile=column))
        remark = (
            "Switched capacitors keep the state that they have at each slot's uncontrolled power"
        )
        grid.notes.add(remark, element)
    profiles = replace(scenario.profiles, columns=columns)
    return replace(scenario, profiles=profiles, capacitors=tuple(capacitors))
