"""What pandapower makes of a band's edges, on the network that the scenario was imported from."""

import copy
from typing import NamedTuple

import numpy as np
import pandapower as pp


class Misses(NamedTuple):
    """The worst, over both edges."""

    voltage_pu: float  # beyond a limit
    loading_percent: float
    meter_kw: float  # from the edge
    voltage_error_pu: float  # from the run's own voltages


def misses(net, result, slots):
    """The scenario's loads must be the file's, with no profile."""
    net, scenario = copy.deepcopy(net), result.scenario
    names = {str(index): index for index in net.bus.index}
    if net.bus.name.notna().all() and net.bus.name.is_unique:
        names = {str(name): index for index, name in net.bus.name.items()}
    inverters = [*scenario.pv, *scenario.batteries]
    for unit in inverters:
        kind, _, index = unit.id.partition("-")
        if kind in ("sgen", "storage"):
            net[kind].loc[int(index), "in_service"] = False
    # A generator for each controlled device gives what it injects beyond the file's own power.
    usual_kva = {unit.id: 0j for unit in inverters}
    usual_kva |= {x.id: -complex(x.p_kw, x.q_kvar) for x in scenario.loads if x.min_fraction < 1}
    ids = [device.id for device in scenario.devices]
    rows = [ids.index(id) for id in usual_kva]
    added = pp.create_sgens(net, [names[scenario.devices[row].bus] for row in rows], 0.0)

    feeder, count = scenario.feeder, scenario.profiles.slots
    buses = list(result.buses["bus"][::count])
    own = {bus.name: bus for bus in feeder.buses}
    fed = [bus for bus in buses if bus in names and bus != feeder.substation]
    low = np.array([own.get(bus, feeder).v_min_pu or feeder.v_min_pu for bus in fed])
    high = np.array([own.get(bus, feeder).v_max_pu or feeder.v_max_pu for bus in fed])
    found = []
    for edge in ("up", "low"):
        kva = result.devices[f"p_{edge}_kw"] + 1j * result.devices[f"q_{edge}_kvar"]
        mva = (kva.reshape(-1, count)[rows] - np.c_[list(usual_kva.values())]) / 1000
        ours = dict(zip(buses, result.buses[f"v_{edge}_pu"].reshape(-1, count), strict=True))
        for slot in slots:
            net.sgen.loc[added, "p_mw"] = mva[:, slot].real
            net.sgen.loc[added, "q_mvar"] = mva[:, slot].imag
            pp.runpp(net, numba=False)
            voltages = net.res_bus.vm_pu[[names[bus] for bus in fed]].to_numpy()
            loadings = [0, *net.res_line.loading_percent, *net.res_trafo.loading_percent]
            source = net.ext_grid.bus == names[feeder.substation]
            meter_kw = -1000 * net.res_ext_grid.p_mw[source].sum()
            found.append(
                Misses(
                    np.max([low - voltages, voltages - high]),
                    np.nanmax(loadings),
                    abs(meter_kw - result.envelope[f"p_{edge}_kw"][slot]),
                    np.abs(voltages - [ours[bus][slot] for bus in fed]).max(),
                )
            )
    return Misses(*np.max(found, axis=0).tolist())
