"""Compares an unbalanced scenario's power flow with that of the file's own tool."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from feederflex.scenarios.circuit.circuit import Circuit as Busbars
from feederflex.scenarios.importers.circuit import Circuit, Snapshot
from feederflex.scenarios.importers.conversion import dispatched
from feederflex.scenarios.importers.phases.naming import Names
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import build_problem


@dataclass(frozen=True)
class Comparison:
    """By bus, in per unit."""

    errors_pu: dict[str, float]  # the largest, across a leg, between phases or to earth
    lowest_pu: dict[str, float]  # across a leg, or with none of a phase
    lowest_leg: tuple[str, float] | None  # its name and voltage, among all that have limits


def compare(
    scenario: Scenario,
    circuit: Circuit,
    names: Names,
    solved: Snapshot,
    dispatch_kva: Mapping[str, complex],
) -> Comparison:
    """Solve a scenario of one slot, with the tool's taps, capacitors and dispatch."""
    feeder = scenario.feeder
    held = (replace(one, tap=solved.taps[one.id], live=False) for one in feeder.regulators)
    problem = build_problem(replace(scenario, feeder=replace(feeder, regulators=tuple(held))))
    injected = dispatched(problem, dispatch_kva)
    for own, device in zip(injected, problem.devices, strict=True):
        own *= solved.switched_in.get(circuit.wholes.get(device.id, device.id), 1.0)
    flow = problem.phase_network.flow(injected)

    busbars = Busbars(feeder).busbars
    errors_pu, lowest_pu = {}, {}
    for row, bus in enumerate(problem.buses):
        assert bus.wiring
        wiring, busbar, ours = bus.wiring, busbars[bus.name], flow.phasors(row)[:, 0]
        nodes = names.nodes(bus.name, wiring.conductors)
        theirs = (
            np.array([solved.volts.get(node, np.nan) for node in nodes]) / 1000 / wiring.base_kv
        )
        theirs = np.where(np.isnan(theirs), ours, theirs)  # conductors that the tool lacks
        legs = wiring.incidence / np.array([leg.nominal for leg in wiring.legs])[:, None]
        to_earth = np.eye(len(ours))
        one, other = np.triu_indices(len(busbar.phases), 1)  # the phases come first
        between = (to_earth[one] - to_earth[other]) / busbar.between_phases
        # Only stray capacitance sets a floating delta's voltage to earth.
        is_delta = busbar.is_floating and len(between) > 0
        places = np.vstack([legs, between] if is_delta else [legs, between, to_earth])
        errors_pu[bus.name] = float(np.abs(np.abs(places @ ours) - np.abs(places @ theirs)).max())
        phases = between if is_delta else to_earth[list(map(circuit.is_live, nodes))]
        usual = next(rows for rows in (legs, phases, to_earth) if len(rows))
        lowest_pu[bus.name] = float(np.abs(usual @ ours).min())
    places_pu = zip(flow.network.voltage_places.names, flow.voltage_pu[:, 0].tolist(), strict=True)
    return Comparison(errors_pu, lowest_pu, min(places_pu, key=lambda pair: pair[1], default=None))
