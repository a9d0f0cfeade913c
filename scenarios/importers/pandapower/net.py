"""pandapower networks. Branches are read from the per-unit model that its power flow solves.

So every kind of tap, transformer and switch means here just what it means there.
"""

import logging
import math
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandapower
from pandapower.pypower import idx_brch, idx_bus

from feederflex.scenarios.arrays import KW_PER_MW
from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.kind import EFFICIENCY
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.devices.pv import Pv
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.importers import remarks
from feederflex.scenarios.importers.grid import (
    CONSTANT,
    SUN,
    Grid,
    Link,
    Shunt,
    below_rating,
    rating_of_ends,
    tidy,
)
from feederflex.scenarios.importers.pandapower import phases, ratings, simbench
from feederflex.scenarios.importers.pandapower.json_tables import load_net
from feederflex.scenarios.importers.pandapower.ranges import (
    Range,
    Row,
    has_optimal_power_flow,
    within_range,
)
from feederflex.scenarios.importers.pandapower.solving import solve
from feederflex.scenarios.inputs.text import composed

_SOLAR = re.compile(r"(?<![a-z])pv(?![a-z])|solar|photovolt", re.IGNORECASE)
# Elements whose power only the power flow tells, with the sign of what they draw.
_SOLVED = {"ward": 1, "xward": 1, "svc": 1, "ssc": 1, "asymmetric_sgen": -1}


def read_pandapower(text: str, balanced: bool) -> Grid:
    grid = Grid("pandapower")
    with guarded():
        net, profiles = load_net(text, grid.notes)
        _Reader(net, grid, profiles, phases.has_phases(net) and not balanced).read()
    return grid


@contextmanager
def guarded() -> Iterator[None]:
    """Silence pandapower, and turn its errors into InputErrors."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except pandapower.LoadflowNotConverged:
        problem = "pandapower finds no power flow for it, so there is no state to import"
        raise InputError(problem) from None
    except Exception as error:  # a damaged table can fail anywhere in pandapower or pandas
        cause = " ".join(str(error).split())[:300]
        raise InputError(f"is not a sound network: {type(error).__name__}: {cause}") from error
    finally:
        logger.setLevel(level)


def bus_names(net: Any) -> dict[int, str]:
    """By index: the buses' names if all differ, and otherwise their numbers."""
    unique = _unique_names(net)
    return unique if len(unique) == len(net.bus) else {i: str(i) for i in net.bus.index}


def _unique_names(net: Any) -> dict[int, str]:
    given = {index: _text(row.get("name")) for index, row in net.bus.to_dict("index").items()}
    uses = Counter(given.values())
    return {index: name for index, name in given.items() if name and uses[name] == 1}


def _given(row: Row, key: str, default: float = 0.0) -> float:
    value = row.get(key)
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else default


def _power_kva(row: Row) -> complex:
    return KW_PER_MW * complex(_given(row, "p_mw"), _given(row, "q_mvar"))


class _Reader:
    def __init__(self, net: Any, grid: Grid, profiles: dict[str, Any], has_phases: bool) -> None:
        self._net, self._grid, self._has_phases = net, grid, has_phases
        self._year = grid.year = simbench.year_of(profiles)
        self._names: dict[int, str] = {}  # by the bus's index
        self._nodes: dict[int, str] = {}  # by its row in the solved model
        self._shorts: set[str] = set()
        self._has_optimal_power_flow = has_optimal_power_flow(net)

    def read(self) -> None:
        self._shorts = solve(self._net, self._grid)
        self._add_buses()
        if not self._has_phases:
            self._add_branches()
        self._add_loads()
        self._add_generators()
        self._add_storage()
        if self._has_phases:
            phases.add_phases(self._net, self._grid, self._names)

    def _add_buses(self) -> None:
        net, grid = self._net, self._grid
        rows = net.bus.to_dict("index")
        numbers = {index: str(index) for index in rows}
        unique, names = _unique_names(net), bus_names(net)
        sources = {row["bus"]: row["vm_pu"] for _, row in self._rows("ext_grid")}
        sources |= {row["bus"]: row["vm_pu"] for _, row in self._rows("gen") if row["slack"]}
        # Closed switches fuse buses, which take the name of a source, or else of a busbar.
        fused = defaultdict(list)
        for index in sorted(rows, key=lambda i: (i not in sources, rows[i].get("type") != "b")):
            fused[int(net._pd2ppc_lookups["bus"][index])].append(index)
        voltages = net.res_bus.vm_pu.to_dict()
        for node, indices in fused.items():
            bus = self._nodes[node] = names[indices[0]]
            row = rows[indices[0]]
            grid.bus_kv[bus] = row["vn_kv"]
            for own in map(rows.get, indices):
                grid.limit(bus, _given(own, "min_vm_pu"), _given(own, "max_vm_pu"))
            if math.isfinite(voltages[indices[0]]):
                grid.solved_pu[bus] = voltages[indices[0]]
            self._names |= dict.fromkeys(indices, bus)
            for index in indices[1:]:
                merged = f"{names[index]} into {bus}"
                grid.notes.add("Buses that closed switches join are merged", merged, bus)
        for spelling in (numbers, unique, names):
            grid.aliases |= {name: self._names[index] for index, name in spelling.items()}
        for index, voltage_pu in sources.items():
            if self._names[index] in grid.solved_pu:
                grid.sources_pu[self._names[index]] = voltage_pu

    def _rows(self, kind: str) -> Iterator[tuple[str, Row]]:
        """Those in service, each with what the power flow gave it under `solved`."""
        is_by_phase = self._has_phases and kind in phases.ASYMMETRIC
        if kind not in self._net or not len(self._net[kind]) or is_by_phase:
            return
        results = self._net[f"res_{kind}"].to_dict("index")
        for index, row in self._net[kind].to_dict("index").items():
            if row["in_service"]:
                yield f"{kind}-{index}", row | {"solved": _power_kva(results.get(index, {}))}
            else:
                self._grid.notes.add(remarks.OUT_OF_SERVICE, f"{kind}-{index}")

    def _add_branches(self) -> None:
        net, grid, model = self._net, self._grid, self._net._ppc
        stars = net._pd2ppc_lookups.get("aux", {}).get("trafo3w", ())
        for index, star in zip(net.trafo3w.index, stars, strict=True):
            node = int(net._pd2ppc_lookups["bus"][star])
            self._nodes[node] = f"trafo3w-{index}-star"
            grid.bus_kv[self._nodes[node]] = float(model["bus"][node, idx_bus.BASE_KV].real)
            if losses_mva := complex(
                model["bus"][node, idx_bus.GS], -model["bus"][node, idx_bus.BS]
            ):
                grid.strays.append(
                    Shunt(f"trafo3w-{index}", self._nodes[node], KW_PER_MW * losses_mva)
                )
        is_dead = model["bus"][:, idx_bus.BUS_TYPE] == idx_bus.NONE
        base_mva = float(model["baseMVA"])
        branches = ratings.of_branches(net)
        rows = model["branch"].real.tolist()
        for (name, (start_kva, end_kva)), row in zip(branches, rows, strict=True):
            if name.startswith("xward"):
                continue
            nodes = int(row[idx_brch.F_BUS]), int(row[idx_brch.T_BUS])
            # An open switch moves its end of a branch to a node that is no bus.
            start, end = (self._nodes.get(node) for node in nodes)
            is_live = row[idx_brch.BR_STATUS] and not is_dead[list(nodes)].any()
            tap = row[idx_brch.TAP] or 1.0
            near = complex(row[idx_brch.BR_G], -row[idx_brch.BR_B])
            far = near + complex(row[idx_brch.BR_G_ASYM], -row[idx_brch.BR_B_ASYM])
            if is_live and start and end and start != end:
                impedance = complex(row[idx_brch.BR_R], row[idx_brch.BR_X]) / base_mva
                impedance *= name not in self._shorts
                shift, rating = row[idx_brch.SHIFT], rating_of_ends(start_kva, end_kva, 1 / tap)
                grid.links.append(Link(name, start, end, impedance, 1 / tap, rating, shift))
                if row[idx_brch.BR_R_ASYM] or row[idx_brch.BR_X_ASYM]:
                    grid.notes.add("Asymmetric impedances take their from-to value", name, end)
            else:
                grid.notes.add("Left out, being open, bypassed or without supply", name)
            for at, drawn in ((start or end, near / tap**2), (end or start, far)):
                if is_live and at and drawn:
                    grid.strays.append(Shunt(name, at, KW_PER_MW * base_mva * drawn / 2))

    def _add_loads(self) -> None:
        grid = self._grid
        may_vary = self._net._options["voltage_depend_loads"]
        for name, row in self._rows("load"):
            bus, power = self._names[row["bus"]], _power_kva(row) * _given(row, "scaling", 1)
            shapes = self._shape(name, row, "_pload"), self._shape(name, row, "_qload")
            load = Load(name, bus, tidy(power.real), tidy(power.imag), *shapes)
            grid.loads.append(self._within_range(load, row, is_generator=False))
            if may_vary and any(key.startswith("const_") and _given(row, key) for key in row):
                grid.notes.add(remarks.CONSTANT_POWER, name, bus)
        for kind in ("motor", "asymmetric_load"):
            for name, row in self._rows(kind):
                bus, power = self._names[row["bus"]], row["solved"]
                grid.loads.append(Load(name, bus, tidy(power.real), tidy(power.imag)))
                if kind == "asymmetric_load":
                    grid.notes.add("Unbalanced loads are spread evenly over the phases", name, bus)
        for kind, sign in _SOLVED.items():
            for name, row in self._rows(kind):
                grid.add_fixed(
                    name, self._names[row["bus"]], sign * row["solved"], remarks.FIXED_AS_SOLVED
                )
        for name, row in self._rows("shunt"):
            if voltage := grid.solved_pu.get(bus := self._names[row["bus"]]):
                grid.shunts.append(Shunt(name, bus, row["solved"] / voltage**2))

    def _within_range(self, load: Load, row: Row, is_generator: bool) -> Load:
        """The load, with the range that the file gives it. Adds any others that this takes."""
        grid, active, reactive = self._grid, Range.of(row, "p_mw"), Range.of(row, "q_mvar")
        if row.get("controllable") is not True or not active.is_stated:
            return load
        if is_generator:
            active, reactive = active.negated(), reactive.negated()
        own, *others = within_range(load, active, reactive)
        grid.fixed += others
        grid.ranged.add(own.id)
        remark = "Controllable loads and generators keep the file's range, and follow no profile"
        grid.notes.add(remark, own.id, own.bus)
        return own

    def _add_generators(self) -> None:
        grid = self._grid
        solar = simbench.solar_profiles(self._year) if self._year else set()
        for name, row in [*self._rows("sgen"), *self._rows("gen")]:
            if name.startswith("gen") and row["slack"]:
                continue
            bus, power, shape = self._names[row["bus"]], row["solved"], self._shape(name, row)
            labels = " ".join(_text(row.get(key)) for key in ("type", "name", "profile"))
            if name.startswith("gen"):
                grid.notes.add(remarks.VOLTAGE_CONTROL, name, bus)
            is_labelled = _SOLAR.search(labels)
            if name.startswith("sgen") and (is_labelled or shape in solar) and power.real >= 0:
                if not is_labelled:
                    grid.notes.add("Generators that are idle every night are PV", name, bus)
                self._add_pv(name, row, shape or SUN)
            else:
                # SimBench's profiles scale a generator's active power alone.
                steady = CONSTANT if shape and power.imag else None
                load = Load(name, bus, tidy(-power.real), tidy(-power.imag), shape, steady)
                if name.startswith("sgen"):
                    load = self._within_range(load, row, is_generator=True)
                grid.fixed.append(load)
                grid.notes.add(remarks.FIXED_GENERATION, name, bus)

    def _add_pv(self, name: str, row: Row, profile: str) -> None:
        grid, bus, power = self._grid, self._names[row["bus"]], row["solved"]
        active, reactive = Range.of(row, "p_mw"), Range.of(row, "q_mvar")
        rating_kva = tidy(max(KW_PER_MW * _given(row, "sn_mva"), abs(_power_kva(row)), abs(power)))
        peak_kw = tidy(max(min(power.real, active.high), 0.0))
        # pandapower marks every sgen as not controllable unless it is told otherwise. So that is
        # the author's word only in a file that is set up for an optimal power flow.
        is_meant = self._has_optimal_power_flow or active.is_stated
        if row.get("controllable") is False and is_meant:
            grid.notes.add("PV that is not controllable delivers all its power", name, bus)
            min_fraction, min_kw, reactive = 1.0, None, Range(power.imag, power.imag)
        else:
            min_fraction, min_kw = 0.0, active.low if active.low > 0 else None
        rating_kva, max_kvar, fixed_kvar = self._vars(name, bus, rating_kva, reactive)
        grid.pv.append(Pv(name, bus, rating_kva, profile, peak_kw, min_fraction, max_kvar, min_kw))
        grid.dispatch_kva[name] = power - 1j * fixed_kvar
        if tidy(power.imag) != tidy(fixed_kvar):
            grid.notes.add("PV has no reactive power unless it is controlled", name, bus)
        if not peak_kw:
            grid.notes.add(remarks.DARK_PV, name, bus)

    def _vars(
        self, name: str, bus: str, rating_kva: float, injected: Range
    ) -> tuple[float, float | None, float]:
        """An inverter's rating and `max_kvar`, and the kvar that are written apart as a load.

        Those are the least that it must inject, if its range leaves out zero.
        """
        if fixed_kvar := injected.nearest(0.0):
            self._grid.add_fixed(f"{name}-kvar", bus, -1j * fixed_kvar, remarks.FIXED_VARS)
            return tidy(math.sqrt(max(rating_kva**2 - fixed_kvar**2, 0.0))), 0.0, fixed_kvar
        max_kvar = below_rating(min(-injected.low, injected.high), rating_kva)
        if max_kvar is not None and -injected.low != injected.high:
            self._grid.notes.add(remarks.UNEVEN_VARS, name, bus)
        return rating_kva, max_kvar, 0.0

    def _add_storage(self) -> None:
        for name, row in self._rows("storage"):
            if remark := _why_fixed(row):
                self._grid.add_fixed(name, self._names[row["bus"]], row["solved"], remark)
            else:
                self._add_battery(name, row)

    def _add_battery(self, name: str, row: Row) -> None:
        grid, bus = self._grid, self._names[row["bus"]]
        drawn, injected = Range.of(row, "p_mw"), Range.of(row, "q_mvar").negated()
        most_kw = rating_kva = _storage_size_kw(row)
        most_kvar = min(-injected.low, injected.high)
        if not _given(row, "sn_mva") and math.isfinite(most_kvar):
            rating_kva = tidy(math.hypot(most_kw, most_kvar))  # which allows both at once
        rating_kva, max_kvar, fixed_kvar = self._vars(name, bus, rating_kva, injected)
        low, high = (tidy(KW_PER_MW * _given(row, key)) for key in ("min_e_mwh", "max_e_mwh"))
        charge = tidy(high * _given(row, "soc_percent", math.nan) / 100)
        charge_efficiency, discharge_efficiency, leak = self._losses(name, bus, row)
        battery = Battery(
            name,
            bus,
            rating_kva,
            capacity_kwh=high,
            min_kwh=low,
            initial_kwh=None if math.isnan(charge) else min(max(charge, 0.0), high),
            charge_efficiency=charge_efficiency,
            discharge_efficiency=discharge_efficiency,
            self_discharge_per_hour=leak,
            charge_kw=below_rating(min(drawn.high, most_kw), rating_kva),
            discharge_kw=below_rating(min(-drawn.low, most_kw), rating_kva),
            max_kvar=max_kvar,
        )
        grid.batteries.append(battery)
        grid.dispatch_kva[name] = -row["solved"] - 1j * fixed_kvar
        if row["solved"]:
            grid.notes.add("Batteries lose their schedule, and idle unless controlled", name, bus)

    def _losses(self, name: str, bus: str, row: Row) -> tuple[float, float, float]:
        """From SimBench's columns. Its own grids hold a share where the name says per cent."""
        efficiency, notes = _given(row, "efficiency_percent"), self._grid.notes
        efficiency = tidy(efficiency / 100) if efficiency > 1 else efficiency
        daily = _given(row, "self-discharge_percent_per_day") / 100
        if not (0 <= daily < 1 and (not efficiency or EFFICIENCY.low <= efficiency <= 1)):
            notes.warn("An impossible efficiency or self-discharge is left out", name, bus)
            return 1.0, 1.0, 0.0
        each_way = "A battery's efficiency applies both to charging and to discharging"
        notes.add(each_way if efficiency else remarks.LOSSLESS_STORAGE, name, bus)
        return efficiency or 1.0, efficiency or 1.0, tidy(1 - (1 - daily) ** (1 / 24))

    def _shape(self, name: str, row: Row, suffix: str = "") -> str | None:
        if not (self._year and (profile := _text(row.get("profile")))):
            return None
        if profile + suffix not in self._year.columns:
            raise InputError(f"{name}: its profile {profile + suffix!r} is not in the file")
        return profile + suffix


def _storage_size_kw(row: Row) -> float:
    most_mw = max(abs(_given(row, key)) for key in ("p_mw", "max_p_mw", "min_p_mw"))
    return tidy(KW_PER_MW * (_given(row, "sn_mva") or most_mw))


def _why_fixed(row: Row) -> str | None:
    """A remark, if this storage cannot be a battery."""
    if row.get("controllable") is False:
        return "Storage that is not controllable is fixed at its present power"
    if not (_storage_size_kw(row) > 0 and 0 <= _given(row, "min_e_mwh") < _given(row, "max_e_mwh")):
        return "Storage with no rating or capacity is fixed at its present power"
    if Range.of(row, "p_mw").nearest(0.0):
        return "Storage that may not idle is fixed at its present power"
    return None


def _text(value: object) -> str:
    """A name, or nothing if the cell holds none."""
    if isinstance(value, float):
        return f"{value:.15g}" if math.isfinite(value) else ""
    text = " ".join(str(value).split()) if isinstance(value, str | int) else ""
    return composed(text) if text.isprintable() else ""
