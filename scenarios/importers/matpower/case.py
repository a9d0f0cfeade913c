"""MATPOWER case files, formats 1 and 2, with the statements that follow their tables."""

import re

import numpy as np

from feederflex.scenarios.arrays import KW_PER_MW, Array
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.devices.pv import Pv
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.importers import radial, remarks
from feederflex.scenarios.importers.grid import (
    SUN,
    Grid,
    Link,
    Regulator,
    Shunt,
    below_rating,
    no_power_flow,
    rated,
    tidy,
)
from feederflex.scenarios.importers.matpower.matlab import Workspace
from feederflex.scenarios.importers.matpower.matrices import Matrix
from feederflex.scenarios.inputs import caps
from feederflex.scenarios.inputs.schema import LARGEST

Row = dict[str, float]


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


_BUS_TYPES = _numbered("PQ PV REF NONE")
_BUS = _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
_BRANCH = _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
_GEN = _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
# In the order in which MATPOWER's functions return them, which is not that of the columns.
_INDEX_FUNCTIONS = {
    "idx_bus": _BUS_TYPES | _BUS | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _BRANCH
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _GEN
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_MAY_BE_INFINITE = {"QMAX", "QMIN", "PMAX", "PMIN", "RATE_A", "RATE_B", "RATE_C", "VMAX", "VMIN"}
_EXTENSIONS = {"bus3p": "three-phase network", "busdc": "DC network"}
_PER_PHASE = re.compile(r"(single|per)[- ]phase (MW|kW)", re.IGNORECASE)


def read_matpower(text: str) -> Grid:
    case = _Case(text)
    grid = Grid("MATPOWER", "an independent AC power flow of the case as written")
    if _PER_PHASE.search(text):
        grid.notes.add(
            "The file says that its powers are per phase. They are kept so, and the band "
            "of all three phases is three times the one that is found"
        )
    buses = _add_buses(grid, case.table("bus", _BUS))
    _add_branches(grid, case, buses)
    held_pu = _add_generators(grid, case, buses)
    _add_bare_sources(grid, case, buses)
    if case.find("dcline") is not None and any(
        row["STATUS"] for row in case.table("dcline", _numbered("F_BUS T_BUS STATUS"))
    ):
        raise InputError("has a DC line in service, which a feeder cannot hold")
    for field, what in _EXTENSIONS.items():
        if (table := case.find(field)) is not None and table.size:
            grid.warnings.append(f"Its {what} ({field}) is left out, as it is by runpf.")
    _solve(grid, case, buses, held_pu)
    return grid


class _Case:
    def __init__(self, text: str) -> None:
        self._workspace = Workspace(text, _INDEX_FUNCTIONS)
        outputs = self._workspace.outputs or ["mpc"]
        # Format 1 returns its tables one by one.
        self._prefix = f"{outputs[0]}." if len(outputs) == 1 else ""

    def find(self, field: str) -> Matrix | None:
        return self._workspace.find(self._prefix + field)

    def table(self, field: str, columns: dict[str, int]) -> list[Row]:
        rows = zip(
            *(values.tolist() for values in self.columns(field, columns).values()), strict=True
        )
        return [dict(zip(columns, row, strict=True)) for row in rows]

    def columns(self, field: str, columns: dict[str, int]) -> dict[str, Array]:
        name, matrix = self._prefix + field, self.find(field)
        if matrix is None or matrix.dtype == object:
            raise InputError(f"is not a MATPOWER case: it sets no numbers for {name}")
        if not matrix.size:
            return dict.fromkeys(columns, np.zeros(0))
        if matrix.shape[1] < len(columns):
            raise InputError(f"{name}: has {matrix.shape[1]} columns, and needs {len(columns)}")
        caps.check_count(name, len(matrix), caps.MAX_DEVICES, "rows")
        for column, values in zip(columns, matrix.T, strict=False):
            is_bad = np.isnan(values) if column in _MAY_BE_INFINITE else ~(abs(values) <= LARGEST)
            if is_bad.any():
                row = is_bad.argmax()
                raise InputError(f"{name}, row {row + 1}: {column} cannot be {values[row]:g}")
        return dict(zip(columns, matrix.T.astype(float), strict=False))

    def base_mva(self) -> float:
        rows = self.table("baseMVA", {"baseMVA": 1})
        if len(rows) != 1 or not rows[0]["baseMVA"] >= 1 / LARGEST:
            raise InputError("baseMVA: must be one number above zero")
        return rows[0]["baseMVA"]


def _name(number: float) -> str:
    return f"{number:.15g}"


def _add_buses(grid: Grid, rows: list[Row]) -> dict[str, Row]:
    caps.check_size("the case", buses=len(rows))
    buses: dict[str, Row] = {}
    for row in rows:
        bus = _name(row["BUS_I"])
        if buses.setdefault(bus, row) is not row:
            raise InputError(f"bus {bus} is listed twice")
        if row["BUS_TYPE"] not in _BUS_TYPES.values():
            raise InputError(f"bus {bus}: its type must be 1, 2, 3 or 4, not {row['BUS_TYPE']:g}")
        grid.bus_kv[bus] = row["BASE_KV"] if row["BASE_KV"] > 0 else 1.0
        if row["BASE_KV"] <= 0:
            grid.notes.add("A missing base voltage is taken as 1 kV, which changes no result")
        grid.limit(bus, row["VMIN"], row["VMAX"])
        if row["PD"] or row["QD"]:
            p_kw, q_kvar = (tidy(KW_PER_MW * row[column]) for column in ("PD", "QD"))
            grid.loads.append(Load(f"load-{bus}", bus, p_kw, q_kvar))
        if row["GS"] or row["BS"]:
            grid.shunts.append(Shunt(f"shunt-{bus}", bus, KW_PER_MW * (row["GS"] - 1j * row["BS"])))
    return buses


def _is_live(thing: str, bus: str, buses: dict[str, Row]) -> bool:
    if bus not in buses:
        raise InputError(f"{thing}: is at bus {bus}, which is not in the bus table")
    return buses[bus]["BUS_TYPE"] != _BUS_TYPES["NONE"]


def _add_branches(grid: Grid, case: _Case, buses: dict[str, Row]) -> None:
    base_mva = case.base_mva()
    for number, row in enumerate(case.table("branch", _BRANCH), start=1):
        name, start, end = f"branch-{number}", _name(row["F_BUS"]), _name(row["T_BUS"])
        if not all([row["BR_STATUS"], _is_live(name, start, buses), _is_live(name, end, buses)]):
            grid.notes.add(remarks.OUT_OF_SERVICE, f"{name} ({start} to {end})")
            continue
        tap = row["TAP"] or 1.0
        if start == end:
            raise InputError(f"{name}: joins bus {start} to itself")
        if not 0.001 <= tap <= 1000:
            raise InputError(f"{name}: its tap ratio cannot be {tap:g}")
        # MATPOWER multiplies a branch's admittances by its status.
        if not (circuits := row["BR_STATUS"]) >= 1 / LARGEST:
            raise InputError(f"{name}: its status cannot be {circuits:g}")
        if circuits != 1:
            grid.notes.add("A status other than 1 multiplies the admittance", name, end)
        impedance = complex(row["BR_R"], row["BR_X"]) / base_mva / circuits
        rating_kva = KW_PER_MW * rated(row["RATE_A"]) or None
        grid.links.append(Link(name, start, end, impedance, 1 / tap, rating_kva, row["SHIFT"]))
        if half_kva := -0.5j * row["BR_B"] * circuits * base_mva * KW_PER_MW:
            grid.strays += [Shunt(name, start, half_kva / tap**2), Shunt(name, end, half_kva)]


def _add_generators(grid: Grid, case: _Case, buses: dict[str, Row]) -> dict[str, float]:
    """Returns the voltage of each bus that a generator holds."""
    rows, labels = case.table("gen", _GEN), case.find("genfuel")
    fuels = [] if labels is None else [str(label) for label in labels.flat]
    if len(fuels) != len(rows):
        if "solar" in map(str.casefold, fuels):
            grid.warnings.append(
                f"genfuel has {len(fuels)} entries for {len(rows)} generators, so none is PV."
            )
        fuels = [""] * len(rows)
    held_pu, stand_in = {}, _stand_in(grid, rows, buses)
    for number, (row, fuel) in enumerate(zip(rows, fuels, strict=True), start=1):
        name, bus = f"gen-{number}", _name(row["GEN_BUS"])
        if not _is_live(name, bus, buses) or row["GEN_STATUS"] <= 0:
            grid.notes.add(remarks.OUT_OF_SERVICE, name)
            continue
        kind, power_kva = buses[bus]["BUS_TYPE"], KW_PER_MW * complex(row["PG"], row["QG"])
        if kind != _BUS_TYPES["PQ"] and not 0.1 <= row["VG"] <= 10:
            raise InputError(f"{name}: its voltage cannot be {row['VG']:g} pu")
        if kind != _BUS_TYPES["PQ"]:
            held_pu[bus], power_kva = row["VG"], power_kva.real
        if kind == _BUS_TYPES["REF"] or bus == stand_in:
            grid.sources_pu[bus] = row["VG"]
            continue
        if fuel.casefold() == "solar" and power_kva.real >= 0:
            _add_pv(grid, name, row, power_kva, holds_voltage=kind != _BUS_TYPES["PQ"])
        elif power_kva:
            grid.add_fixed(name, bus, -power_kva, remarks.FIXED_GENERATION)
    return held_pu


def _add_pv(grid: Grid, name: str, row: Row, power_kva: complex, holds_voltage: bool) -> None:
    bus = _name(row["GEN_BUS"])
    least_kw, most_kw, least_kvar, most_kvar = (
        KW_PER_MW * row[column] for column in ("PMIN", "PMAX", "QMIN", "QMAX")
    )
    rating_kva = tidy(max(abs(power_kva), most_kw if row["PMAX"] < LARGEST else 0))
    # The vars that hold a voltage are written apart, and it has no others.
    fixed_kvar = 0.0 if holds_voltage else min(max(0.0, least_kvar), most_kvar)
    free_kvar = 0.0 if holds_voltage or fixed_kvar else min(-least_kvar, most_kvar)
    if fixed_kvar:
        grid.add_fixed(f"{name}-kvar", bus, -1j * fixed_kvar, remarks.FIXED_VARS)
    elif -least_kvar != most_kvar and free_kvar < rating_kva and not holds_voltage:
        grid.notes.add(remarks.UNEVEN_VARS, name, bus)
    pv = Pv(
        name,
        bus,
        rating_kva,
        SUN,
        peak_kw=tidy(max(min(power_kva.real, most_kw), 0.0)),
        max_kvar=below_rating(free_kvar, rating_kva),
        min_kw=tidy(min(least_kw, rating_kva)) if least_kw > 0 else None,
    )
    grid.pv.append(pv)
    grid.dispatch_kva[name] = power_kva - 1j * fixed_kvar


def _stand_in(grid: Grid, generators: list[Row], buses: dict[str, Row]) -> str | None:
    """With no generator running at a reference bus, MATPOWER takes the first PV bus for one."""
    running = {_name(row["GEN_BUS"]) for row in generators if row["GEN_STATUS"] > 0}
    kinds = {bus: row["BUS_TYPE"] for bus, row in buses.items() if bus in running}
    if _BUS_TYPES["REF"] in kinds.values():
        return None
    bus = next((bus for bus, kind in kinds.items() if kind == _BUS_TYPES["PV"]), None)
    if bus:
        grid.warnings.append(
            f"No reference bus has a generator in service, so bus {bus} is the source, as in runpf."
        )
    return bus


def _add_bare_sources(grid: Grid, case: _Case, buses: dict[str, Row]) -> None:
    """A reference bus with no generator is a load bus to MATPOWER, if anything else feeds it."""
    with_generator = set(map(_name, case.columns("gen", _GEN)["GEN_BUS"]))
    bare = [
        bus
        for bus, row in buses.items()
        if row["BUS_TYPE"] == _BUS_TYPES["REF"] and bus not in with_generator
    ]
    fed = radial.supplied(grid) if bare else {}
    for bus in bare:
        if bus in fed:
            grid.notes.add("With no generator, a reference bus is a load bus", bus, bus)
        else:
            grid.sources_pu[bus] = buses[bus]["VM"]
            grid.notes.add("With no generator, the bus table gives the voltage of source", bus, bus)


def _solve(grid: Grid, case: _Case, buses: dict[str, Row], held_pu: dict[str, float]) -> None:
    from feederflex.scenarios.importers.matpower.newton import power_flow

    tables = case.columns("bus", _BUS), case.columns("branch", _BRANCH), case.columns("gen", _GEN)
    voltages_pu = held_pu | grid.sources_pu
    held = np.array([voltages_pu.get(bus, np.nan) for bus in buses])
    is_source = np.array([bus in grid.sources_pu for bus in buses], bool)
    controlled = [bus for bus in held_pu if bus not in grid.sources_pu]
    if (solution := power_flow(case.base_mva(), *tables, held, is_source)) is None:
        if controlled:
            raise no_power_flow(sum(load.p_kw for load in grid.loads))
        grid.warnings.append(
            "No power flow of the whole case was found, so the import is not checked against one."
        )
        return
    voltages, mvar = (dict(zip(buses, part.tolist(), strict=True)) for part in solution)
    grid.solved_pu = {bus: voltage for bus, voltage in voltages.items() if voltage}
    grid.regulators += [
        Regulator(f"voltage-control-{bus}", bus, KW_PER_MW * mvar[bus]) for bus in controlled
    ]
