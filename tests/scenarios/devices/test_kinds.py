"""A new kind needs only its module and its list, and nothing depends on the lists' order."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

from tests.support import ROOT
from tests.support.small_feeders import TIMEOUT_S, VILLAGE, rows_of, saved

TANK = """
from dataclasses import dataclass
from typing import Annotated

from feederflex.scenarios.devices.kind import StoreKind
from feederflex.scenarios.devices.store import Dynamics


@dataclass(frozen=True)
class Tank(StoreKind):
    noun, level, heading = "tank", ("water", "t"), ("Tanks", "{tonnes} t")
    tonnes: Annotated[float, "each takes a kWh to pump"]

    def dynamics(self, profiles, slot_minutes):
        one, per_mw = profiles.series(), 1000 * slot_minutes / 60
        levels, powers = (0 * one, self.tonnes * one), (-0.005 * one, 0.005 * one)
        return Dynamics(self.tonnes / 2, *levels, *powers, per_mw, per_mw)

    def limits(self, profiles, slot_minutes):
        return self._without_inverter(self.dynamics(profiles, slot_minutes), 0 * profiles.series())

    def oddities(self, profiles):
        yield "is only a test"

    totals = classmethod(lambda cls, devices, _: {"tonnes": sum(d.tonnes for d in devices)})
    numbers = staticmethod(lambda slots: 1)
"""
USE = """
import json, feederflex as f
from feederflex.coordinator.report.totals import of_devices
checked = f.check("scenario.toml")
result = f.run("scenario.toml", runtime="sim", algorithm="admm", out="run")
f.dispatch(result, result.p_up_kw, out="dispatched.csv"), f.report(result)
print(json.dumps([
    checked.warnings, checked.summary["tanks"], f.verify(result).faults,
    f.new("copy", "scenario.toml").read_text(),
    of_devices(result, "charge_{}_end_kwh", result.scenario.batteries)[:, 0].tolist(),
]))
"""


def test_a_kind_listed_after_the_batteries(tmp_path):
    package = shutil.copytree(
        ROOT / "feederflex", tmp_path / "feederflex", ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "scenarios/devices/tank.py").write_text(TANK)
    model, last = package / "scenarios/model.py", "    objective: Objective = Objective()\n"
    source = model.read_text().replace(last, f"{last}    tanks: tuple[Tank, ...] = ()\n")
    importing = "from feederflex.scenarios.devices.tank import Tank\nBaseline ="
    model.write_text(source.replace("Baseline =", importing, 1))
    file = saved(VILLAGE, tmp_path)
    file.write_text('tanks = [{ id = "tower", bus = "grid", tonnes = 24 }]\n' + file.read_text())

    printed = subprocess.check_output([sys.executable, "-c", USE], cwd=tmp_path, timeout=TIMEOUT_S)
    warnings, totals, faults, template, drawn_kwh = json.loads(printed)
    assert "tank 'tower': is only a test" in warnings
    assert (totals, faults) == ({"count": 1, "tonnes": 24}, [])
    assert "each takes a kWh to pump" in template
    assert "tower: water (t)" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
    rows = rows_of(tmp_path / "dispatched.csv")

    def column(device, name):
        return np.array([float(row[name] or "nan") for row in rows if row["device"] == device])

    for device, name, start in [
        ("shed", "charge_end_kwh", 20),
        ("cellar", "charge_end_kwh", 15),
        ("tower", "water_end_t", 12),
    ]:
        assert column(device, name) == pytest.approx(
            start - 4 * column(device, "p_kw").cumsum(), abs=1e-4
        )
    assert column("tower", "water_end_t")[-1] == pytest.approx(0, abs=0.1)
    assert np.isnan(column("tower", "charge_end_kwh")).all()
    assert drawn_kwh[0] == pytest.approx(column("shed", "charge_end_kwh"), abs=1e-4)
