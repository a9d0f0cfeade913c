"""Plays set-points in the user's own circuit, by the commands that `dispatch` writes.

It runs in OpenDSS's own process.
"""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from opendssdirect import DSSException, dss

from feederflex.scenarios.arrays import Array
from feederflex.scenarios.exporters.opendss.layout import Layout, circuit_bus
from feederflex.scenarios.exporters.opendss.script import preparation
from feederflex.scenarios.exporters.opendss.survey import survey
from feederflex.scenarios.exporters.readings import Readings, Replay, remarks
from feederflex.scenarios.importers.grid import Grid
from feederflex.scenarios.importers.opendss import active, ratings
from feederflex.scenarios.importers.opendss.script import quoted
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import build_problem

# An earlier tap that is further off only moves to the middle of the deadband, and shows no more.
_MOST_STEPS_OFF = 3


class _Tap(NamedTuple):
    """That of a regulated winding."""

    element: str
    winding: int
    step: float
    lowest: float
    highest: float

    def read(self) -> float:
        active.activate(self.element)
        return active.numbers("taps")[self.winding - 1]

    def move(self, tap: float) -> None:
        tap = min(max(tap, self.lowest), self.highest)
        dss.Text.Command(f"edit {quoted(self.element)} wdg={self.winding} tap={tap:.12g}")


def replay(
    path: Path, scenario: Scenario, kw: Array, held: Mapping[str, Array], starts: int, seed: int
) -> Replay:
    """Play [device, P or Q, case]. `held` has the run's taps in each case, by regulator.

    With its controls at work, each case is solved from the taps of the case before, and then again
    from so many other `starts`.
    """
    layout, warnings = survey(path, scenario)
    taps, problem = dict(_taps()), build_problem(scenario)
    for command in preparation(scenario, problem, layout, kw):
        with contextlib.suppress(DSSException) if command == "Solve" else contextlib.nullcontext():
            dss.Text.Command(command.strip())
    player = _Player(scenario, layout, kw.shape[-1])
    is_controlled = bool(taps) and active.setting("controlmode").casefold() != "off"
    as_found = {tap: tap.read() for tap in taps.values()}

    unknown = [name for name in held if name.lower() not in taps]
    with_ours = None
    if not unknown:
        with_ours = player.held({taps[name.lower()]: own for name, own in held.items()})
    for tap, position in as_found.items():
        tap.move(position)
    at_work = []
    if is_controlled:
        at_work = player.at_work(list(as_found), starts, np.random.default_rng(seed))
    elif held:  # though the run took them to move
        at_work = [player.held({})]
    warnings += remarks(
        {
            "the file has no working control for the run's regulators": unknown
            if is_controlled
            else held,
            "OpenDSS's controls did not come to rest in slots": player.restless_slots,
        }
    )
    return Replay("OpenDSS", [leg.place for leg in layout.limited], with_ours, at_work, warnings)


def _taps() -> Iterator[tuple[str, _Tap]]:
    """Yield each working control's name, and the tap that it moves."""
    transformers = {name.lower() for name in dss.Transformers.AllNames()}
    controls = [
        (name, active.text("transformer").split(".")[-1], int(active.number("tapwinding")))
        for name in active.each("regcontrol", Grid(""))
    ]
    for name, moved, winding in controls:
        element = f"{'transformer' if moved in transformers else 'autotrans'}.{moved}"
        active.activate(element)
        dss.Properties.Value("wdg", str(winding))
        lowest, highest, count = map(active.number, ("mintap", "maxtap", "numtaps"))
        yield name, _Tap(element, winding, (highest - lowest) / count, lowest, highest)


class _Player:
    """Solves the prepared circuit one case at a time, and reads it."""

    def __init__(self, scenario: Scenario, layout: Layout, cases: int) -> None:
        self._cases, self._slots = cases, scenario.profiles.slots
        self._slot_h, self._share = scenario.slot_minutes / 60, layout.share
        self.restless_slots: list[str] = []
        dss.Solution.BuildYMatrix(2, True)  # which numbers the nodes anew
        rows = {node: row for row, node in enumerate(active.nodes())}
        ends = [[rows[leg.bus, n] if n else 0 for n in leg.nodes] for leg in layout.limited]
        self._ends = np.array(ends, int).reshape(-1, 2).T
        self._nominal_v = 1000 * np.array([leg.nominal_kv for leg in layout.limited])
        feeder = scenario.feeder
        buses = {circuit_bus(bus) for x in feeder.lines for bus in (x.from_bus, x.to_bus)}
        self._conductors, self._ratings_a = _rated_conductors(buses)
        self._substation = feeder.substation
        self._metered = _metered_terminals(feeder.substation, buses)

    def held(self, taps: Mapping[_Tap, Array]) -> Readings:
        dss.Text.Command("set controlmode=off")
        readings = self._blank()
        for case in range(self._cases):
            for tap, positions in taps.items():
                tap.move(positions[case])
            self._solve(case, readings)
        return readings

    def at_work(self, taps: list[_Tap], starts: int, random: np.random.Generator) -> list[Readings]:
        dss.Text.Command("set controlmode=static")
        rounds = [self._blank() for _ in range(1 + starts)]
        for case in range(self._cases):
            self._solve(case, rounds[0])
            at_rest = [tap.read() for tap in taps]
            for start, readings in enumerate(rounds[1:]):
                # By turns all from below, all from above, and each from either side.
                steps = random.integers(1, _MOST_STEPS_OFF + 1, len(taps))
                sides = (-1, 1, random.choice([-1, 0, 1], len(taps)))[(case + start) % 3]
                for tap, position, off in zip(taps, at_rest, sides * steps, strict=True):
                    tap.move(position + off * tap.step)
                self._solve(case, readings)
        return rounds

    def _blank(self) -> Readings:
        return Readings.blank(len(self._nominal_v), self._cases)

    def _solve(self, case: int, readings: Readings) -> None:
        dss.Solution.DblHour((case + 1) * self._slot_h)
        try:
            dss.Solution.SolveSnap()
        except DSSException:
            self.restless_slots.append(str(case % self._slots))
            dss.Solution.SolveNoControl()
        volts = np.r_[0, active.phasors(dss.Circuit.YNodeVArray())]
        if not (dss.Solution.Converged() and np.isfinite(volts).all()):
            dss.Solution.SolveDirect()  # or the next case would start from this one's wreck
            return
        one, other = volts[self._ends]
        readings.voltage_pu[:, case] = np.abs(one - other) / self._nominal_v
        shares = np.r_[np.abs(active.phasors(dss.PDElements.AllCurrents())) / self._ratings_a, 0]
        readings.loading[case] = shares.max()
        readings.fullest[case] = self._conductors[shares.argmax()] if shares.any() else ""
        meter_kw = 0.0
        for element, terminal in self._metered:
            active.activate(element)
            meter_kw += dss.CktElement.TotalPowers()[2 * terminal]
            if element == self._substation:
                meter_kw -= _inner_loss_kw()
        readings.meter_kw[case] = meter_kw / self._share


def _inner_loss_kw() -> float:
    """Of the active source. Where an import names a bus after it, the meter is behind that loss."""
    phases, amps = dss.CktElement.NumPhases(), active.phasors(dss.CktElement.Currents())
    siemens = active.phasors(dss.CktElement.YPrim()).reshape(len(amps), -1, order="F")
    drop_v = np.linalg.solve(siemens[:phases, :phases], amps[:phases])
    return float(np.vdot(amps[:phases], drop_v).real) / 1000


def _branches() -> Iterator[tuple[str, list[str]]]:
    """Make each active in turn, in the order of all their currents. Yield its name and buses."""
    for name in map(str.lower, dss.PDElements.AllNames()):
        active.activate(name)
        yield name, [circuit_bus(bus) for bus in dss.CktElement.BusNames()]


def _rated_conductors(buses: set[str]) -> tuple[list[str], Array]:
    """Return a name and a rating for each of all branches' currents. Only the run's have one."""
    names, amps = [], []
    for name, ends in _branches():
        count = dss.CktElement.NumTerminals() * dss.CktElement.NumConductors()
        if dss.CktElement.Enabled() and buses.issuperset(ends):
            names += [f"{name} (node {node})" for node in dss.CktElement.NodeOrder()]
            amps += [rating or np.inf for rating in ratings.of_terminals_a(name)]
        else:
            names += [name] * count
            amps += [np.inf] * count
    return names, np.array(amps)


def _metered_terminals(substation: str, buses: set[str]) -> list[tuple[str, int]]:
    """Return the terminals by which power leaves the feeder: at a source, or upstream."""
    bus = circuit_bus(substation)
    for name in active.each("vsource", Grid("")):
        if substation == name or bus == active.bus():
            return [(name, 0)]
    return [
        (name, ends.index(bus))
        for name, ends in _branches()
        if bus in ends and not buses.issuperset(ends) and dss.CktElement.Enabled()
    ]
