"""One run folder of every kind, each made on first use."""

import functools
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

import feederflex
from feederflex.scenarios.devices.ev import Ev
from feederflex.scenarios.devices.heat_pump import HeatPump
from feederflex.scenarios.model import BusLimits, Feeder
from feederflex.scenarios.profiles import Profiles
from tests.support.feeder_with_every_device import read_rows, write_rows
from tests.support.random_feeders import random_feeder
from tests.support.small_feeders import VILLAGE, renamed, with_feeder
from tests.support.unbalanced_feeders import (
    centre_tap_with_neutral,
    delta_with_regulator,
    wye_with_laterals,
)

NAMES = {
    "grid": "</script><script>document.title='taken'</script>",
    "square": "\"'><img src=x onerror=alert(1)>",
    "farm": "$\\frac{$ {{ 7 * 7 }} &amp;",
    "school": "</title></svg><marquee>école" + "W" * 60,
}
BATTERY, TITLE = "<blink>$a$'\"", "<iframe>$x_1$ & co"
CRASH = {"kind": "crash", "at_iteration": 2}
STORM = {
    "on_lost": "exclude",
    "lost_after_s": 2,
    "faults": [
        {"kind": "drop", "probability": 0.1},
        {"kind": "delay", "ms": 5, "link": ["grid", "square"], "to_iteration": 3},
        CRASH | {"bus": "farm", "at_iteration": 1, "restart_after_s": 0.5},
        CRASH | {"bus": "school"},
    ],
}
ROOMY = with_feeder(VILLAGE, v_min_pu=0.85, v_max_pu=1.15)
FEW = {"max_iterations": 2, "tolerance": 0}


def _week():
    days = {name: np.tile(day.repeat(12), 7) for name, day in ROOMY.profiles.columns.items()}
    times = [f"2016-08-{1 + n // 72:02} {n % 72 // 3:02}:{n % 3 * 20:02}" for n in range(504)]
    return replace(ROOMY, slot_minutes=20, profiles=Profiles(504, days, tuple(times)))


def _homes(names=None):
    """Under AC flow, the school's line and the farm's own upper limit bind."""
    scenario = renamed(ROOMY, names) if names else ROOMY
    farm, square = ((names or {}).get(bus, bus) for bus in ("farm", "square"))
    main, lane, spur = scenario.feeder.lines
    lines = replace(main, id="main", rating_kva=200), lane, replace(spur, rating_kva=24)
    shed, cellar = scenario.batteries
    columns = {**scenario.profiles.columns, "air": np.array([9.0, 8, 12, 15, 13, 10])}
    return replace(
        with_feeder(scenario, lines=lines, power_flow="ac", buses=(BusLimits(farm, None, 1.04),)),
        profiles=replace(scenario.profiles, columns=columns),
        batteries=(replace(shed, charge_efficiency=0.9, final_min_kwh=15), cellar),
        evs=(Ev(BATTERY if names else "car", square, 7, 70, 10, 30, "04:00", "16:00"),),
        heat_pumps=(
            HeatPump("hall", square, 4, 3, 3, 8, 19, 23, "air"),
            HeatPump("dairy", farm, 3, 2, 4, 6, 2, 6, "air", "cool"),
        ),
    )


HOMES = _homes()
RUNS = {
    "ac": (HOMES, {"tolerance": 0.02}),
    "ac-degraded": (
        with_feeder(HOMES, buses=()),
        {"faults": {"on_lost": "exclude", "faults": [CRASH | {"bus": "farm"}]}, "tolerance": 0.02},
    ),
    "ac-not-converged": (HOMES, FEW),
    "ac-infeasible": (with_feeder(HOMES, v_min_pu=1.02), {}),
    "ac-failed": (HOMES, {"faults": {"faults": [CRASH | {"bus": "square"}]}}),
    "ac-one-bus": (with_feeder(random_feeder(1, buses=1, slots=4), power_flow="ac"), {}),
    "converged": (ROOMY, {}),
    "ac-warning": (VILLAGE, {}),
    "degraded": (ROOMY, {"faults": STORM}),
    "not-converged": (VILLAGE, FEW),
    "safe": (VILLAGE, {"faults": "lte", "time_limit": 8, "tolerance": 0}),
    "infeasible": (with_feeder(VILLAGE, v_min_pu=1.02), {}),
    "failed": (VILLAGE, {"faults": {"faults": [CRASH | {"bus": "square"}]}}),
    "one-bus": (random_feeder(1, buses=1, slots=4), {}),
    "one-slot": (random_feeder(2, buses=3, slots=1, tight=False), {}),
    "no-batteries": (replace(ROOMY, batteries=()), {}),
    "no-devices": (
        replace(
            ROOMY,
            feeder=Feeder("grid", 0.4, (), power_flow="linear"),
            loads=(),
            capacitors=(),
            pv=(),
            batteries=(),
        ),
        {},
    ),
    "quadratic": (random_feeder(4, buses=4, slots=4, tight=False, utility="quadratic"), {}),
    "diverged": (
        ROOMY,
        {"algorithm": "pcpm", "param": {"mu": 1e4, "eta": 1e4}, "max_iterations": 60},
    ),
    "week": (_week(), FEW),
    "marked-up": (
        replace(renamed(ROOMY, NAMES, {"shed": BATTERY}), name=TITLE),
        {"faults": {"faults": [CRASH | {"bus": NAMES["square"], "restart_after_s": 1}]}},
    ),
}
CENTRAL = {"central": ROOMY, "central-infeasible": RUNS["infeasible"][0]}
CENTRAL |= {
    "central-ac": HOMES,
    "ac-marked-up": _homes(NAMES),
    "linear-stores": with_feeder(HOMES, power_flow="linear"),
    "phases-wye": wye_with_laterals(slots=3),
    "phases-delta": delta_with_regulator(slots=3),
    "phases-centre-tap": centre_tap_with_neutral(slots=2),
    "phases-infeasible": with_feeder(delta_with_regulator(slots=1), v_min_pu=1.035),
}
KINDS = [*RUNS, *CENTRAL, "ac-collapsed", "running", "interrupted"]


def edit_summary(folder, **changes):
    path = folder / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.fixture(scope="session")
def folder_of(tmp_path_factory):
    home = tmp_path_factory.mktemp("reported")

    @functools.cache
    def make(kind):
        out = home / kind
        if kind in CENTRAL:
            feederflex.central(CENTRAL[kind], out=out)
        elif kind in RUNS:
            scenario, options = RUNS[kind]
            feederflex.run(scenario, runtime="sim", out=out, **{"algorithm": "admm"} | options)
        elif kind == "ac-collapsed":
            rows = read_rows(shutil.copytree(make("central-ac"), out) / "devices.csv")
            rows[-1][rows[0].index("p_low_kw")] = "-5000"
            write_rows(out / "devices.csv", rows)
        elif kind == "interrupted":
            shutil.copytree(make("not-converged"), out)
            edit_summary(out, status=kind, reason="stopped on request")
        else:
            tables = ["[abcdel]*.csv", "report.html"]
            shutil.copytree(make("failed"), out, ignore=shutil.ignore_patterns(*tables))
            edit_summary(out, status=kind, iterations=0, solve_s=0.0, virtual_s=None)
        return out

    return make


@pytest.fixture
def copied(folder_of, tmp_path):
    ignore = shutil.ignore_patterns("report.html")
    return shutil.copytree(folder_of("converged"), tmp_path / "run", ignore=ignore)
