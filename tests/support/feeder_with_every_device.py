"""A small feeder with every kind of device, and ways to run commands and edit their files."""

import csv
import json
import subprocess
import sys
from dataclasses import replace

import numpy as np

from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.capacitor import Capacitor
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.devices.pv import Pv
from feederflex.scenarios.model import Feeder, Line, Scenario
from feederflex.scenarios.profiles import Profiles

HAMLET = Scenario(
    name="hamlet",
    slot_minutes=360,
    profiles=Profiles(
        4,
        {"homes": np.array([0.4, 0.7, 1.0, 0.6]), "sun": np.array([0.0, 1.0, 0.6, 0.0])},
        ("00:00", "06:00", "12:00", "18:00"),
    ),
    feeder=Feeder(
        "grid",
        0.4,
        (
            Line("green", "grid", 0.02, 0.01, ratio=0.995, id="main", rating_kva=400),
            Line("green", "farm", 0.04, 0.02),
            Line("barn", "farm", 0.05, 0.02),
        ),
        power_flow="linear",
    ),
    loads=(
        Load("houses", "green", 120, 30, "homes"),
        Load("heating", "green", 30, 8, "homes", min_fraction=0.6),
    ),
    capacitors=(Capacitor("bank", "green", 5),),
    pv=(Pv("roof", "barn", 40, "sun", min_fraction=0.1),),
    batteries=(Battery("cellar", "green", 10, 90, 6, 30), Battery("shed", "farm", 8, 60)),
)
LOSE_THE_FARM = {
    "on_lost": "exclude",
    "faults": [{"kind": "crash", "bus": "farm", "at_iteration": 2}],
}


def with_feeder(scenario, **changes):
    return replace(scenario, feeder=replace(scenario.feeder, **changes))


def command(*arguments):
    line = [sys.executable, "-m", "feederflex", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=120)


def read_rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def write_rows(path, rows):
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


def edit_summary(folder, **changes):
    path = folder / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))
