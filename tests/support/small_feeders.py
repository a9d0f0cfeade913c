"""Small feeders, the command line, and a recheck of a run folder that shares no code with it."""

import csv
import json
import subprocess
import sys
import time
import tomllib
from collections import defaultdict
from dataclasses import replace
from itertools import accumulate
from math import hypot, sqrt

import numpy as np
import pytest

from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.capacitor import Capacitor
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.devices.pv import Pv
from feederflex.scenarios.format.writer import write_scenario
from feederflex.scenarios.model import Feeder, Line, Scenario
from feederflex.scenarios.profiles import Profiles

COMMAND = [sys.executable, "-m", "feederflex"]
TIMEOUT_S = 90

# Both voltage limits bind, at the farm. Two lines are written backwards.
VILLAGE = Scenario(
    name="village",
    slot_minutes=240,
    profiles=Profiles(
        6,
        {
            "homes": np.array([0.4, 0.6, 0.7, 0.6, 1.0, 0.7]),
            "sun": np.array([0.0, 0.3, 1.0, 0.9, 0.2, 0.0]),
        },
        ("00:00", "04:00", "08:00", "12:00", "16:00", "20:00"),
    ),
    feeder=Feeder(
        "grid",
        0.4,
        (
            Line("square", "grid", 0.02, 0.01, ratio=1.005),
            Line("square", "farm", 0.3, 0.2),
            Line("school", "square", 0.05, 0.02),
        ),
        v_substation_pu=1.01,
        v_min_pu=0.96,
        v_max_pu=1.025,
        power_flow="linear",
    ),
    loads=(
        Load("houses", "square", 50, 15, "homes"),
        Load("heating", "school", 30, 8, "homes", min_fraction=0.6),
        Load("pump", "grid", 10, 4, min_fraction=0.5),
    ),
    capacitors=(Capacitor("bank", "square", 5),),
    pv=(Pv("barn", "farm", 60, "sun", peak_kw=65, min_fraction=0.1),),
    batteries=(Battery("shed", "grid", 10, 60, 6, 20), Battery("cellar", "school", 8, 30)),
)


def with_feeder(scenario, **changes):
    return replace(scenario, feeder=replace(scenario.feeder, **changes))


def renamed(scenario, buses, devices=None):
    def moved(items):
        return tuple(
            replace(i, id=(devices or {}).get(i.id, i.id), bus=buses[i.bus]) for i in items
        )

    feeder = scenario.feeder
    lines = (replace(x, from_bus=buses[x.from_bus], to_bus=buses[x.to_bus]) for x in feeder.lines)
    kinds = ("loads", "capacitors", "pv", "batteries")
    scenario = replace(scenario, **{kind: moved(getattr(scenario, kind)) for kind in kinds})
    return with_feeder(scenario, substation=buses[feeder.substation], lines=tuple(lines))


def saved(scenario, folder):
    write_scenario(scenario, folder)
    return folder / "scenario.toml"


def feederflex_command(*arguments, **options):
    options = {"capture_output": True, "text": True, "timeout": TIMEOUT_S} | options
    return subprocess.run([*COMMAND, *map(str, arguments)], **options)


def wait_until(condition, timeout_s=TIMEOUT_S):
    deadline = time.monotonic() + timeout_s
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return found


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def assert_deliverable(folder):
    """Every limit holds, and every table follows from the inputs and set-points in the folder."""
    scenario = tomllib.loads((folder / "scenario.toml").read_text(encoding="utf-8"))
    profiles, rows = rows_of(folder / "profiles.csv"), defaultdict(list)
    for row in rows_of(folder / "devices.csv"):
        rows[row["device"]].append(row)
    kinds = ("loads", "capacitors", "pv", "batteries")
    devices = [(kind, item) for kind in kinds for item in scenario.get(kind, [])]
    assert list(rows) == [item["id"] for _, item in devices]

    for kind, item in devices:
        own = rows[item["id"]]
        assert [int(row["slot"]) for row in own] == list(range(len(profiles)))
        for row, profile in zip(own, profiles, strict=True):
            assert row["bus"] == item["bus"]
            _check_device(kind, item, row, profile, scenario["objective"]["ordering"])
        _check_charge(kind, item, own, scenario["slot_minutes"] / 60)

    feeder, voltages = scenario["feeder"], rows_of(folder / "buses.csv")
    assert len(voltages) == (len(feeder["lines"]) + 1) * len(profiles)
    for slot, band in enumerate(rows_of(folder / "envelope.csv")):
        baseline = sum(_fallback_kw(kind, item, profiles[slot]) for kind, item in devices)
        assert float(band["p_baseline_kw"]) == pytest.approx(baseline, abs=1e-5)
        for side in ("up", "low"):
            injected = defaultdict(complex)
            for own in rows.values():
                injected[own[slot]["bus"]] += _power(own[slot], side)
            total_kw = sum(injected.values()).real
            assert float(band[f"p_{side}_kw"]) == pytest.approx(total_kw, abs=1e-5)
            expected = _voltages(feeder, injected)
            for row in (row for row in voltages if int(row["slot"]) == slot):
                v_pu = expected[row["bus"]]
                assert float(row[f"v_{side}_pu"]) == pytest.approx(v_pu, abs=1e-8)
                if row["bus"] != feeder["substation"]:
                    assert feeder["v_min_pu"] - 1e-4 <= v_pu <= feeder["v_max_pu"] + 1e-4


def _power(row, side):
    return complex(float(row[f"p_{side}_kw"]), float(row[f"q_{side}_kvar"]))


def _multiplier(item, profile):
    return float(profile[item["profile"]]) if "profile" in item else 1.0


def _fallback_kw(kind, item, profile):
    if kind == "pv":
        peak_kw = item.get("peak_kw", item["rating_kva"])
        return min(peak_kw * _multiplier(item, profile), item["rating_kva"])
    return -item["p_kw"] * _multiplier(item, profile) if kind == "loads" else 0.0


def _check_device(kind, item, row, profile, ordering):
    def within(value, whole, fraction):
        least, most = sorted([whole, fraction * whole])
        return least - 0.01 <= value <= most + 0.01

    up, low = _power(row, "up"), _power(row, "low")
    assert up.real >= low.real - 0.01
    assert up.imag >= low.imag - 0.01 or ordering == "active"
    for power in (up, low):
        if kind != "batteries":
            assert within(
                power.real, _fallback_kw(kind, item, profile), item.get("min_fraction", 1)
            )
        if kind == "loads":
            whole_kvar = -item["q_kvar"] * _multiplier(item, profile)
            assert within(power.imag, whole_kvar, item["min_fraction"])
        elif kind == "capacitors":
            assert within(power.imag, item["q_kvar"], 1)
        else:
            assert hypot(power.real, power.imag) <= item["rating_kva"] + 0.01


def _check_charge(kind, item, rows, slot_hours):
    for side in ("up", "low"):
        written = [row[f"charge_{side}_end_kwh"] for row in rows]
        if kind != "batteries":
            assert set(written) == {""}
            continue
        start = item.get("initial_kwh", (item["min_kwh"] + item["capacity_kwh"]) / 2)
        used = accumulate(_power(row, side).real * slot_hours for row in rows)
        charge = [start - kwh for kwh in used]
        assert list(map(float, written)) == pytest.approx(charge, abs=1e-5)
        assert item["min_kwh"] - 0.01 <= min(charge) <= max(charge) <= item["capacity_kwh"] + 0.01


def _voltages(feeder, injected):
    """(1), by recursion from the substation."""

    def onward(bus, parent):
        for line in feeder["lines"]:
            if line["from"] == bus and line["to"] != parent:
                yield line["to"], line, line["ratio"]
            elif line["to"] == bus and line["from"] != parent:
                yield line["from"], line, 1 / line["ratio"]

    def export(bus, parent):
        return injected[bus] + sum(export(child, bus) for child, _, _ in onward(bus, parent))

    def walk(bus, parent, squared):
        yield bus, sqrt(squared)
        for child, line, ratio in onward(bus, parent):
            kva = export(child, bus)
            rise = 2 * (line["r_ohm"] * kva.real + line["x_ohm"] * kva.imag)
            yield from walk(child, bus, ratio**2 * squared + rise / 1000 / feeder["base_kv"] ** 2)

    return dict(walk(feeder["substation"], None, feeder["v_substation_pu"] ** 2))
