"""Runs pandapower's power flow with the options that a file has saved."""

from typing import Any

import numpy as np
import pandapower

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.importers.grid import Grid
from feederflex.scenarios.importers.pandapower.ratings import switch_mva
from feederflex.scenarios.inputs.mistakes import listed

# Options that say what is solved, and those that say how to get there.
_MODEL = """calculate_voltage_angles consider_line_temperature delta delta_q distributed_slack
    enforce_p_lims enforce_q_lims neglect_open_switch_branches switch_rx_ratio tdpf tdpf_delay_s
    tdpf_update_r_theta trafo3w_losses trafo_model voltage_depend_loads""".split()  # noqa: SIM905
_START = ["init", "init_va_degree", "init_vm_pu", "tolerance_mva"]
# runpp itself passes over a saved run_control. The others move no voltage.
_IDLE = """check_connectivity copy_constraints_to_ppc init_results lightsim2grid max_iteration numba
    only_v_results permc_spec recycle run_control trafo_loading use_umfpack v_debug""".split()  # noqa: SIM905
_MOST_ITERATIONS = {"gs": 10_000, "bfsw": 500, "fdbx": 500, "fdxb": 500, "iwamoto_nr": 50}
_CONSTANT_POWER_ONLY = ("gs", "fdbx", "fdxb")
# Without numba, pandapower fuses buses recursively and in quadratic time. With it, it compiles for
# some seconds.
_MOST_SWITCHES_UNCOMPILED = 800
_SHORT_PU = 1e-6  # pandapower cannot solve a line of no impedance, so it is given this much


def solve(net: Any, grid: Grid) -> set[str]:
    """Returns the lines and switches that have no impedance."""
    if not (net.ext_grid.in_service.any() or (net.gen.in_service & net.gen.slack).any()):
        raise InputError("has no source in service")
    shorts, saved = _pad_shorts(net) | _pad_rated_switches(net), net.user_pf_options
    model = {key: saved[key] for key in _MODEL if key in saved}
    # Saved results are not loaded, so they cannot be the start.
    start = {key: saved[key] for key in _START if saved.get(key) not in (None, "results")}
    _remark_on(saved, model | start, grid)
    algorithm = saved.get("algorithm", "nr")
    if algorithm in _CONSTANT_POWER_ONLY:
        model["voltage_depend_loads"] = False
    # Newton's method comes first, as the others give the same answer and scale worse. A line of
    # no reactance defeats its usual start, which is a DC power flow.
    methods = [start, *(other for other in ({}, {"init": "flat"}) if other != start)]
    if algorithm in _MOST_ITERATIONS:
        methods.append(start | {"algorithm": algorithm})
    is_compiled = bool((net.switch.et == "b").sum() > _MOST_SWITCHES_UNCOMPILED)
    failures = []
    for attempt in methods:
        net.user_pf_options = model | attempt
        iterations = _MOST_ITERATIONS.get(attempt.get("algorithm", "nr"), 50)
        try:
            pandapower.runpp(net, numba=is_compiled, max_iteration=iterations)
        except Exception as error:  # each algorithm and start fails in its own way
            failures.append(error)
            continue
        if failures:
            how = (
                ", ".join(f"{key}={value!r:.30}" for key, value in attempt.items())
                or "its defaults"
            )
            grid.notes.add(f"Newton's method fails from the file's start, so pandapower uses {how}")
        return shorts
    raise failures[-1]


def _remark_on(saved: dict[str, Any], used: dict[str, Any], grid: Grid) -> None:
    for key, value in used.items():
        shown = f"{key}={value!r:.30}"
        grid.notes.add("The power flow has the file's saved options", shown)
    if used.get("tdpf"):
        grid.notes.add("Resistances are fixed at the lines' solved temperatures")
    usual = {"ac": True, "mode": "pf"}
    known = {*_MODEL, *_START, "algorithm", *_IDLE}
    if ignored := [k for k, v in saved.items() if k not in known and (k, v) not in usual.items()]:
        names = listed([f"{key!r:.40}" for key in ignored])
        grid.warnings.append(
            "These saved options are not applied, so runpp may answer otherwise than the AC power "
            f"flow that the import is checked against: {names}"
        )


def _pad_rated_switches(net: Any) -> set[str]:
    """pandapower merges the buses of a switch with no impedance, which would lose its rating."""
    padded = set()
    for index, row in net.switch.to_dict("index").items():
        if row["et"] == "b" and not row["z_ohm"] > 0 and switch_mva(net, row):
            base_ohm = net.bus.vn_kv.at[row["bus"]] ** 2 / net.sn_mva
            net.switch.loc[index, "z_ohm"] = _SHORT_PU * base_ohm
            padded.add(f"switch-{index}")
    return padded


def _pad_shorts(net: Any) -> set[str]:
    lines = net.line
    is_short = np.hypot(lines.r_ohm_per_km, lines.x_ohm_per_km) * lines.length_km == 0
    if is_short.any():
        short = lines[is_short]
        base_ohm = net.bus.vn_kv[short.from_bus].to_numpy() ** 2 / net.sn_mva
        for column in ("c_nf_per_km", "g_us_per_km"):
            lines.loc[is_short, column] = short[column] * short.length_km
        lines.loc[is_short, ["length_km", "r_ohm_per_km"]] = 1.0, 0.0
        lines.loc[is_short, "x_ohm_per_km"] = _SHORT_PU * base_ohm
    return {f"line-{index}" for index in lines.index[is_short]}
