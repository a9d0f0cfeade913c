"""A small case, and a power flow that shares no code with the importers."""

from collections import defaultdict

import numpy as np
from scipy.optimize import fsolve

import feederflex

# Ohms and kW, converted below the tables. Branch 4 is an open tie.
HAMLET = """function mpc = hamlet
%HAMLET  Four buses; it's small.
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [
    1  3  0    0    0  0  1  1  0  11  1  1     1;
    2  1  400  150  0  0  1  1  0  11  1  1.06  0.94;
    3  1  900  300  0  0  1  1  0  11  1  1.06  0.94;
    4  1  250  100  0  0  1  1  0  11  1  1.06  0.94;
];
mpc.gen = [
    1  0  0  10  -10  1.02  10  1  10  0;
];
mpc.branch = [
    1  2  0.8  0.6  0  5  0  0  0  0  1;
    3  2  1.5  0.9  0  0  0  0  0  0  1;
    2  4  2.0  1.0  0  2  0  0  0  0  1;
    3  4  1.0  1.0  0  0  0  0  0  0  0;
];
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, AREA, VM, ...
    VA, KV] = idx_bus;
ohm_base = mpc.bus(1, KV)^2 / mpc.baseMVA;
mpc.branch(:, [BR_R, BR_X]) = mpc.branch(:, [BR_R BR_X]) / ohm_base;
mpc.bus(:, [PD QD]) = mpc.bus(:, [PD QD]) * 1e-3;
"""


def imported(folder, text, name="feeder.m", **options):
    (folder / name).write_text(text, encoding="utf-8")
    return feederflex.import_feeder(folder / name, folder / "out.toml", force=True, **options)


def equivalent(folder, text, name="a.dss", **options):
    return imported(folder, text, name, balanced=True, **options)


def noted(result, *words):
    return any(all(word in note for word in words) for note in result.notes)


def bus_voltages(admittance, slack, slack_pu, injected, held=None):
    """Solve the nodal equations. `held` maps rows to the voltage that they keep."""
    free = [row for row in range(len(injected)) if row != slack]

    def voltages(x):
        v = np.full(len(injected), complex(slack_pu))
        v[free] = x[: len(free)] + 1j * x[len(free) :]
        return v

    def mismatch(x):
        v = voltages(x)
        error = v * (admittance @ v).conj() - injected
        for row, target in (held or {}).items():
            error[row] = error[row].real + 1j * (abs(v[row]) - target)
        return np.r_[error[free].real, error[free].imag]

    x = fsolve(mismatch, np.r_[np.ones(len(free)), np.zeros(len(free))], xtol=1e-12, full_output=1)
    assert np.abs(mismatch(x[0])).max() < 1e-7
    return np.abs(voltages(x[0]))


def written_voltages(path, injected_kva=()):
    """The voltages of the scenario as it was written, with every profile at 1."""
    scenario = feederflex.load(path)
    feeder = scenario.feeder
    rows = {feeder.substation: 0} | {line.to_bus: i for i, line in enumerate(feeder.lines, 1)}
    admittance = np.zeros((len(rows), len(rows)), complex)
    for line in feeder.lines:
        across = np.zeros(len(rows))
        across[[rows[line.from_bus], rows[line.to_bus]]] = line.ratio, -1
        ohm = complex(line.r_ohm, line.x_ohm) or 1e-7j * feeder.base_kv**2
        admittance += np.outer(across, across) * feeder.base_kv**2 / ohm
    kva = defaultdict(complex, injected_kva)
    for load in scenario.loads:
        kva[load.bus] -= complex(load.p_kw, load.q_kvar)
    for capacitor in scenario.capacitors:
        kva[capacitor.bus] += 1j * capacitor.q_kvar
    for unit in scenario.pv:
        kva[unit.bus] += unit.peak_kw
    injected = np.array([kva[bus] for bus in rows]) / 1000
    return dict(
        zip(rows, bus_voltages(admittance, 0, feeder.v_substation_pu, injected), strict=True)
    )
