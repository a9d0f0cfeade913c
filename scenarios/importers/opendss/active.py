"""Reads the circuit that OpenDSS holds, and its active element."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from opendssdirect import dss

from feederflex.scenarios.arrays import Phasors
from feederflex.scenarios.importers import remarks
from feederflex.scenarios.importers.circuit import Node, Primitive
from feederflex.scenarios.importers.grid import Grid

TRANSFORMER_CLASSES = "transformer", "autotrans"
SERIES_CLASSES = "line", *TRANSFORMER_CLASSES, "reactor", "capacitor", "fault"
YES = "yes", "true"
_INDEXED = {
    "load": dss.Loads,
    "generator": dss.Generators,
    "pvsystem": dss.PVsystems,
    "storage": dss.Storages,
}
DEVICE_CLASSES = tuple(_INDEXED)
# Within its class, of each element that has been listed. A process reads only one circuit.
_indices: dict[str, int] = {}


def activate(name: str) -> None:
    """By index if it can be: OpenDSS's search by name slows down as the circuit grows."""
    kind = name.partition(".")[0]
    if kind in _INDEXED and name in _indices:
        _INDEXED[kind].Idx(_indices[name])
    else:
        dss.Circuit.SetActiveElement(name)


def each(kind: str, grid: Grid) -> Iterator[str]:
    """Makes each enabled element of a class active, and gives its name. Activate no other."""
    dss.Basic.SetActiveClass(kind)
    for index in range(1, dss.ActiveClass.Count() + 1):
        (dss.ActiveClass.First if index == 1 else dss.ActiveClass.Next)()
        name = f"{kind}.{dss.ActiveClass.Name()}".lower()
        _indices[name] = index
        if dss.CktElement.Enabled():
            yield name
        else:
            grid.notes.add(remarks.OUT_OF_SERVICE, name)


def phasors(pairs: Any) -> Phasors:
    return np.array(pairs, float).view(complex)


def nodes() -> list[Node]:
    """Every node, by OpenDSS's index, in which 0 is the earth."""
    names = (name.lower().rpartition(".") for name in dss.Circuit.YNodeOrder())
    return [("", 0), *((bus, int(node)) for bus, _, node in names)]


def terminals(every: list[Node]) -> list[Node]:
    """The node of each of the active element's conductors. `every` is from `nodes`."""
    return [every[index] for index in dss.CktElement.NodeRef()]


def primitive(name: str, every: list[Node]) -> Primitive:
    own = terminals(every)
    siemens = phasors(dss.CktElement.YPrim()).reshape(len(own), -1, order="F")
    return Primitive.of(name, own, siemens, has_core=name.startswith(TRANSFORMER_CLASSES))


def volts() -> dict[Node, complex]:
    return dict(zip(nodes()[1:], phasors(dss.Circuit.YNodeVArray()).tolist(), strict=True))


def stated_bases_v() -> dict[str, float]:
    """Each bus's base voltage to neutral, or 0 if the script sets none."""
    bases_v = {}
    for index, name in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(index)
        bases_v[name.lower()] = 1000 * dss.Bus.kVBase()
    return bases_v


def voltages(names: dict[Node, str]) -> dict[str, Phasors]:
    """Nodes 1 to 3 of each bus, in volts. `names` holds the nodes that have a bus of their own."""
    found: dict[str, Phasors] = {}
    for (bus, node), phasor in volts().items():
        own = found.setdefault(names.get((bus, node), bus), np.zeros(3, complex))
        if 1 <= node <= 3:
            own[node - 1] = phasor
    return found


def bus() -> str:
    return str(dss.CktElement.BusNames()[0]).partition(".")[0].lower()


def text(name: str) -> str:
    return str(dss.Properties.Value(name)).lower()


def number(name: str) -> float:
    return float(text(name))


def numbers(name: str) -> list[float]:
    return [float(n) for n in text(name).strip("[] ").replace(",", " ").split()]


def pv_irradiance() -> float:
    """The share of its Pmpp that the active PV gives, after its temperature and efficiency."""
    names, values = dss.CktElement.AllVariableNames(), dss.CktElement.AllVariableValues()
    state = dict(zip(names, values, strict=True))
    return number("irradiance") * float(state["P_TFactor"] * (state["Efficiency"] or 1.0))


def stated() -> set[str]:
    """The properties that the script set, with % spelled pct. The others hold defaults."""
    return {name.casefold().replace("%", "pct") for name in json.loads(dss.Element.ToJSON())}


def drawn_kva(name: str) -> complex:
    activate(name)
    return complex(phasors(dss.CktElement.Powers()).sum())


def idling_kw(name: str) -> float:
    """What a store draws all the time, which a scenario has as a load."""
    activate(name)
    return number("kwrated") * number("%idlingkw") / 100 if name.startswith("storage.") else 0.0


def dispatch_kva(name: str) -> complex:
    """What an inverter injects, but for its idling power."""
    return idling_kw(name) - drawn_kva(name)


def has_controls() -> bool:
    return setting("controlmode").casefold() != "off"


def follow_models() -> None:
    """Keep devices from turning into impedances, as they do outside Vminpu to Vmaxpu."""
    dss.Text.Command("batchedit load..* vlowpu=0.2")
    for kind in _INDEXED:
        dss.Text.Command(f"batchedit {kind}..* vminpu=0.3 vmaxpu=2")


def setting(option: str) -> str:
    dss.Text.Command(f"get {option}")
    return str(dss.Text.Result())
