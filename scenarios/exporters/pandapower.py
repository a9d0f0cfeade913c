"""Plays set-points in the user's pandapower network, by `runpp` or, with phases, `runpp_3ph`."""

import copy
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandapower

from feederflex.scenarios.arrays import KW_PER_MW, Array, P, Phasors, Q
from feederflex.scenarios.devices.kind import DeviceKind
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.exporters.readings import (
    OTHER_LOADS,
    OTHER_POWERS,
    Place,
    Readings,
    Replay,
    refuse_mismatches,
    remarks,
)
from feederflex.scenarios.importers.grid import Grid, Notes, rated
from feederflex.scenarios.importers.pandapower.json_tables import load_net
from feederflex.scenarios.importers.pandapower.net import bus_names, guarded
from feederflex.scenarios.importers.pandapower.phases import ASYMMETRIC, solve_three_phase
from feederflex.scenarios.importers.pandapower.solving import solve
from feederflex.scenarios.inputs.conductors import PHASES
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import build_problem

_KINDS = ("load", "gen", "sgen", "storage", "motor", *ASYMMETRIC)
_ELEMENT = re.compile(rf"({'|'.join(_KINDS)})-([0-9]+)(-.+)?")
# What an import writes as a device, though it is part of the network and stays there.
_OF_THE_NETWORK = re.compile(r"(shunt|x?ward|svc|ssc)-[0-9]+(-.+)?|(charging|no-load-losses)-.+")
_ENDS = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
# The columns of a delta element are named by the first phase of each pair.
_COLUMN_OF_LEG = {"a": "a", "b": "b", "c": "c", "ab": "a", "bc": "b", "ca": "c"}
_NO_PHASES = "it has asymmetric loads, but runpp_3ph fails on it, so its phases were not checked"


def replay_in_pandapower(text: str, scenario: Scenario, kw: Array) -> Replay:
    """Play [device, P or Q, case]. The file's controllers are never loaded, so its taps stay."""
    with guarded():
        grid = Grid("pandapower")
        net, _ = load_net(text, grid.notes)
        solve(net, grid)
        player = _Player(net, scenario)
        readings = Readings.blank(len(player.places), kw.shape[-1])
        for case in range(kw.shape[-1]):
            player.play(kw[:, :, case], readings, case)
    return Replay("pandapower", player.places, readings, [], player.warnings)


class _Player:
    def __init__(self, net: Any, scenario: Scenario) -> None:
        self._net, self._scenario, self._problem = net, scenario, build_problem(scenario)
        self._indices = {name: index for index, name in bus_names(net).items()}
        # Buses that closed switches join are one node.
        self._nodes = {index: int(net._pd2ppc_lookups["bus"][index]) for index in net.bus.index}
        buses = [bus.name for bus in self._problem.buses]
        made_up = re.compile(r"trafo3w-[0-9]+-star|ext_grid-.+")
        absent = (bus for bus in buses if bus not in self._indices and not made_up.fullmatch(bus))
        refuse_mismatches({"it lacks the buses": absent})
        self._fed = {self._node(bus) for bus in buses if bus in self._indices}
        self._own = dict(self._own_elements())
        self.warnings = self._differences()
        self._has_phases = scenario.feeder.is_unbalanced or self._can_show_phases()
        self.places = self._places()
        # By table, the rows that each device sets: its number, and its share of each column.
        self._rows: dict[str, dict[int, tuple[int, Phasors]]] = {kind: {} for kind in _KINDS}
        self._place_devices()
        if self._has_phases:
            solve_three_phase(net, Notes())

    def play(self, kw: Array, readings: Readings, case: int) -> None:
        net = self._net
        for kind, rows in self._rows.items():
            if not rows:
                continue
            numbers, shares = (np.array(values) for values in zip(*rows.values(), strict=True))
            sign = 1 if kind.endswith("gen") else -1
            mva = sign * kw[numbers] / KW_PER_MW
            for unit, axis, part in (("p{}_mw", P, shares.real), ("q{}_mvar", Q, shares.imag)):
                phases = [f"_{phase}" for phase in PHASES] if kind in ASYMMETRIC else [""]
                columns = [unit.format(phase) for phase in phases]
                net[kind].loc[list(rows), columns] = mva[:, axis, None] * part
        try:
            self._solve()
        except pandapower.LoadflowNotConverged:
            return
        if not np.isfinite(voltages := self._voltages_pu()).all():
            return
        readings.voltage_pu[:, case], readings.meter_kw[case] = voltages, self._meter_kw()
        readings.loading[case], readings.fullest[case] = max(self._loadings(), default=(0.0, ""))

    def _node(self, bus: str) -> int:
        return self._nodes[self._indices[bus]]

    def _own_elements(self) -> Iterator[tuple[str, tuple[str, int]]]:
        """Yield a device's id, with the table and the row that it was imported from."""
        named = [(x, match) for x in self._scenario.devices if (match := _ELEMENT.fullmatch(x.id))]
        absent = []
        for device, match in named:
            table, index = self._net[match[1]], int(match[2])
            if (
                index in table.index
                and table.in_service.at[index]
                and self._nodes[table.bus.at[index]] == self._node(device.bus)
            ):
                yield device.id, (match[1], index)
            elif isinstance(device, Load):  # a placed device may have such an id by chance
                absent.append(f"{device.id} at bus {device.bus}")
        refuse_mismatches({"it lacks, or has out of service": absent})

    def _in_service(self) -> Iterator[tuple[str, int]]:
        for kind in _KINDS:
            table = self._net[kind]
            for index, bus in table.bus[table.in_service].items():
                if self._nodes[bus] in self._fed and not (kind == "gen" and table.slack.at[index]):
                    yield kind, index

    def _differences(self) -> list[str]:
        if not self._own:
            return []
        known, loads = set(self._own.values()), self._net.load
        others = (f"{kind}-{n}" for kind, n in self._in_service() if (kind, n) not in known)
        stated_kw = {f"load-{n}": KW_PER_MW * mw for n, mw in (loads.p_mw * loads.scaling).items()}
        changed = (
            load.id
            for load in self._scenario.loads
            if not np.isclose(stated_kw.get(load.id, load.p_kw), load.p_kw)
        )
        return remarks({OTHER_LOADS: others, OTHER_POWERS: changed})

    def _can_show_phases(self) -> bool:
        """Whether the file of a balanced run is unbalanced, and can be solved so."""
        if not any(kind in ASYMMETRIC for kind, _ in self._in_service()):
            return False
        try:
            solve_three_phase(copy.deepcopy(self._net), Notes())
        except InputError:
            self.warnings.append(_NO_PHASES)
            return False
        return True

    def _places(self) -> list[Place]:
        own = self._problem.network().voltage_places
        places = list(map(Place, own.owners, own.phases))[own.varying]
        places = [place for place in places if place.bus in self._indices]
        if self._has_phases and not self._scenario.feeder.is_unbalanced:
            return [Place(bus, phase) for bus, _ in places for phase in PHASES]
        return places

    def _place_devices(self) -> None:
        net = self._net
        replaced = set(self._own.values())
        # A generator goes on holding its voltage, but runpp_3ph has no such element.
        kept = ("load", *ASYMMETRIC) if self._has_phases else ("load", "gen", *ASYMMETRIC)
        if not self._own and self._scenario.loads:  # the scenario came from elsewhere
            replaced = set(self._in_service())
        for kind, index in replaced:
            net[kind].loc[index, "in_service"] = False
        for number, device in enumerate(self._scenario.devices):
            kind, index = self._own.get(device.id, ("", 0))
            is_whole = device.id == f"{kind}-{index}" and isinstance(device, Load)
            if is_whole and kind in kept:
                self._keep(number, kind, index)
            elif not _OF_THE_NETWORK.fullmatch(device.id):
                self._add(number, device)

    def _keep(self, number: int, kind: str, index: int) -> None:
        """Let the file's own element follow a device, with its model and its phases' shares."""
        table, shares = self._net[kind], np.array([1 + 1j])
        table.loc[index, ["in_service", "scaling"]] = True, 1.0
        if kind in ASYMMETRIC:
            row = table.loc[index]
            parts = (
                np.array([row[column.format(phase)] for phase in PHASES], float)
                for column in ("p_{}_mw", "q_{}_mvar")
            )
            active, reactive = (x / x.sum() if x.sum() else np.full(3, 1 / 3) for x in parts)
            shares = active + 1j * reactive
        self._rows[kind][index] = number, shares

    def _add(self, number: int, device: DeviceKind) -> None:
        bus = self._indices[device.bus]
        wiring = self._problem.buses[self._problem.bus_index[device.bus]].wiring
        if not wiring:
            index = pandapower.create_sgen(self._net, bus, 0.0)
            self._rows["sgen"][index] = number, np.array([1 + 1j])
            return
        legs = [wiring.legs[leg].name for leg in wiring.attachments[device.id].legs]
        refuse_mismatches(
            {
                "it has no such phases as those of": [device.id]
                if set(legs) - _COLUMN_OF_LEG.keys()
                else []
            }
        )
        columns = [_COLUMN_OF_LEG[leg] for leg in legs]
        shares = np.array([columns.count(phase) for phase in PHASES]) * (1 + 1j) / len(legs)
        connection = "delta" if len(legs[0]) == 2 else "wye"
        index = pandapower.create_asymmetric_load(self._net, bus, type=connection)
        self._rows["asymmetric_load"][index] = number, shares

    def _solve(self) -> None:
        run: Callable[..., None] = pandapower.runpp_3ph if self._has_phases else pandapower.runpp
        run(self._net, numba=False, max_iteration=200)

    def _results(self, kind: str) -> Any:
        return self._net.get(f"res_{kind}_3ph" if self._has_phases else f"res_{kind}")

    def _voltages_pu(self) -> Array:
        rows = self._results("bus").loc[[self._indices[bus] for bus, _ in self.places]]
        if not self._has_phases:
            return np.asarray(rows.vm_pu, float)
        phasors = {
            x: (rows[f"vm_{x}_pu"] * np.exp(1j * np.radians(rows[f"va_{x}_degree"]))).to_numpy()
            for x in PHASES
        }
        across = [
            (phasors[leg[0]][row] - phasors[leg[1]][row]) / 3**0.5 if leg[1:] else phasors[leg][row]
            for row, (_, leg) in enumerate(self.places)
        ]
        return np.abs(across)

    def _power_kw(self, kind: str, rows: Any, end: str = "") -> float:
        """Add up the results of some rows, at one end if they are branches."""
        phases = [f"_{phase}" for phase in PHASES] if self._has_phases else [""]
        if not rows.any():
            return 0.0
        columns = [f"p{phase}{end and f'_{end}'}_mw" for phase in phases]
        return KW_PER_MW * float(np.nansum(self._results(kind).loc[rows, columns]))

    def _meter_kw(self) -> float:
        """The power that leaves the substation's bus for a source, or for the grid upstream."""
        net, buses = self._net, self._problem.buses
        node = self._node(next(bus.name for bus in buses if bus.name in self._indices))
        total = -self._power_kw("ext_grid", net.ext_grid.bus.map(self._nodes) == node)
        total -= self._power_kw("gen", net.gen.slack & (net.gen.bus.map(self._nodes) == node))
        for kind, ends in _ENDS.items():
            for end in ends:
                is_here = net[kind][f"{end}_bus"].map(self._nodes) == node
                total += self._power_kw(
                    kind, is_here & ~self._is_fed(kind) & self._is_closed(kind), end
                )
        return total

    def _is_fed(self, kind: str) -> Any:
        """Whether each branch lies wholly within the run's feeder."""
        ends = self._net[kind][[f"{end}_bus" for end in _ENDS[kind]]]
        return ends.map(lambda bus: self._nodes[bus] in self._fed).all(axis=1)

    def _is_closed(self, kind: str) -> Any:
        switches = self._net.switch
        of_kind = switches.et == {"line": "l", "trafo": "t", "trafo3w": "t3"}[kind]
        return ~self._net[kind].index.isin(switches.element[of_kind & ~switches.closed])

    def _loadings(self) -> Iterator[tuple[float, str]]:
        """Yield the fullest branch of each kind, as a share of what it may carry."""
        switches = self._net.switch
        chosen = {kind: self._is_fed(kind) for kind in _ENDS}
        chosen["switch"] = switches.bus.map(self._nodes).isin(self._fed)
        for kind, is_chosen in chosen.items():
            results = self._results(kind)
            if results is None or not len(results) or not is_chosen.any():
                continue
            allowed = self._net[kind].get("max_loading_percent")
            percent = 100 if allowed is None else allowed.fillna(0).map(lambda x: rated(x) or 100)
            shares = (results.loading_percent / percent)[is_chosen]
            if len(shares := shares[np.isfinite(shares)]):
                yield float(shares.max()), f"{kind}-{shares.idxmax()}"
