"""`charge_kw`, `discharge_kw` and `max_kvar`, from the kernel to a dispatch."""

import numpy as np
import pytest

import feederflex
from feederflex.agents.projection.direct import Projector
from feederflex.agents.projection.modelled import CvxpyProjector
from feederflex.coordinator.deployment.busfile import read_bus, write_bus
from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.pv import Pv
from feederflex.scenarios.problem import build_problem
from feederflex.scenarios.profiles import Profiles

BATTERY = {"id": "shed", "bus": "far", "rating_kva": 50, "capacity_kwh": 1000}
BATTERY |= {"charge_kw": 10, "discharge_kw": 30, "max_kvar": 5}
ROOF = {"id": "roof", "bus": "far", "rating_kva": 200, "peak_kw": 100, "profile": "sun"}
# Squared voltage rises by 2(0.08 p + 0.08 q)/160 with p in kW, so the limit allows p + q = 102.5.
LINE = {"from": "grid", "to": "far", "r_ohm": 0.08, "x_ohm": 0.08}
SCENARIO = {
    "slot_minutes": 60,
    "profiles": {"sun": [1, 0]},
    "batteries": [BATTERY],
    "pv": [ROOF | {"max_kvar": 8}],
    "feeder": {"substation": "grid", "base_kv": 0.4, "power_flow": "linear", "lines": [LINE]},
}
UP_KW, LOW_KW = [102.5 + 5 + 8, 30], [-10, -10]


@pytest.mark.parametrize("order_q", [True, False], ids=["all", "active"])
def test_the_kernel_finds_the_nearest_point_for_any_limits(order_q):
    rng, slots = np.random.default_rng(0), 150
    profiles = Profiles(slots, {"sun": rng.uniform(-0.1, 1.2, slots)})
    for charge_kw, discharge_kw, kvar in [(20, 90, 100), (95, 60, 90), (0, 70, 50), (80, 0, 0)]:
        limits = {"charge_kw": charge_kw, "discharge_kw": discharge_kw, "max_kvar": kvar}
        for unit in (
            Battery("a", "a", 100, 30_000, **limits),
            Pv("a", "a", 100, "sun", min_fraction=charge_kw / 100, max_kvar=kvar),
        ):
            device = unit.limits(profiles, 60)
            target = 0.1 * rng.normal(size=(2, 2, slots))
            direct = Projector(device, order_q)
            found = direct.project(target, direct.new_warm_start())
            assert found == pytest.approx(CvxpyProjector(device, order_q).project(target), abs=2e-5)
            assert np.abs(found[1]).max() <= kvar / 1000


@pytest.mark.parametrize(
    "options",
    [
        None,
        {"algorithm": "admm"},
        {"algorithm": "pcpm"},
        pytest.param({"algorithm": "pcpm", "local_solver": "cvxpy"}, marks=pytest.mark.slow),
    ],
    ids=["central", "admm", "pcpm", "cvxpy"],
)
def test_every_solver_gives_the_band_that_the_limits_leave(tmp_path, options):
    if options:
        result = feederflex.run(SCENARIO, runtime="sim", out=tmp_path / "run", **options)
    else:
        result = feederflex.central(SCENARIO, out=tmp_path / "run")
    assert result.p_up_kw == pytest.approx(UP_KW, abs=0.3)
    assert result.p_low_kw == pytest.approx(LOW_KW, abs=0.3)
    assert feederflex.verify(result).faults == []


@pytest.mark.parametrize(("key", "value"), [("charge_kw", 9), ("discharge_kw", 9), ("max_kvar", 4)])
def test_verify_finds_a_limit_passed(tmp_path, key, value):
    result = feederflex.central(SCENARIO, out=tmp_path / "run")
    path = result.folder / "scenario.toml"
    path.write_text(path.read_text().replace(f" {key} = {BATTERY[key]}.0", f" {key} = {value}"))
    assert "shed is" in " ".join(feederflex.verify(result.folder, central=False).faults)


def test_the_limits_reach_a_template_and_a_deployed_bus(tmp_path):
    path = feederflex.new(tmp_path / "copy", SCENARIO)
    assert all(f"({key})" in path.read_text() for key in ("charge_kw", "discharge_kw", "max_kvar"))
    write_bus(tmp_path / "bus.json", build_problem(feederflex.load(path)).buses[1], None)
    roof, shed = read_bus(tmp_path / "bus.json")[0].devices
    assert 1000 * shed.lower[:, 0] == pytest.approx([-10, -5])
    assert 1000 * shed.upper[:, 0] == pytest.approx([30, 5])
    assert 1000 * roof.upper[:, 0] == pytest.approx([100, 8])
