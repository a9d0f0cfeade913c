"""The ratings that a script states. OpenDSS gives all other elements defaults that look alike."""

import math
import re

import numpy as np
from opendssdirect import dss

from feederflex.scenarios.arrays import Array
from feederflex.scenarios.importers.grid import rated
from feederflex.scenarios.importers.opendss import active

_DEFAULT_A, _DEFAULT_KVA, _DEFAULT_OVERLOAD = 400, 1000, 1.1


def clear_default(command: str) -> None:
    """After each command. A line copies its code's default, which would then pass for stated."""
    if re.match(r"new \W?linecode\.", command, re.IGNORECASE) and "normamps" not in active.stated():
        dss.LineCodes.NormAmps(0)


def of_line_a() -> float:
    """Of the active line, or 0."""
    amps = dss.CktElement.NormalAmps()
    return rated(amps) if amps != _DEFAULT_A or "normamps" in active.stated() else 0.0


def of_windings_kva() -> list[float]:
    """Of the active transformer: its nameplate, unless the script gives a normal rating."""
    sizes, normal, stated = active.numbers("kvas"), active.number("normhkva"), active.stated()
    if "normhkva" in stated or not math.isclose(normal, _DEFAULT_OVERLOAD * sizes[0], rel_tol=1e-4):
        return [size * normal / sizes[0] for size in sizes]
    is_stated = set(sizes) != {_DEFAULT_KVA} or stated & {"kva", "kvas", "xfmrcode"}
    return sizes if is_stated else [0.0] * len(sizes)


def of_terminals_a(name: str) -> Array:
    """For each conductor at each terminal of the active element, or 0."""
    each, phases = dss.CktElement.NumConductors(), dss.CktElement.NumPhases()
    amps = np.zeros((dss.CktElement.NumTerminals(), each))
    if name.startswith("line."):
        amps[:] = of_line_a()
    elif name.startswith(active.TRANSFORMER_CLASSES):
        # A winding's kV is between phases, unless it has only one.
        per_amp_kv = np.array(active.numbers("kvs")) * (phases / math.sqrt(3) if phases > 1 else 1)
        # Both ends of a single winding carry its current. An autotransformer's share a node.
        ends = 2 if phases == 1 and name.startswith("transformer.") else phases
        amps[:, :ends] = (of_windings_kva() / per_amp_kv)[:, None]
    return amps.ravel()
