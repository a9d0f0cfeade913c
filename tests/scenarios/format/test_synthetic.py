import hashlib
import re

import pytest

from feederflex.coordinator.authoring.drafting import check
from feederflex.scenarios.format.reader import load
from feederflex.scenarios.format.writer import write_scenario
from tests.support.samples import contents, refusal


def test_a_name_is_one_feeder_for_good(tmp_path):
    write_scenario(load("synthetic:200:3"), tmp_path)
    text = (tmp_path / "scenario.toml").read_text()
    sizes = re.findall(
        r"\b(?:id|bus|from|to|p_kw|q_kvar|rating_kva|capacity_kwh|[rx]_ohm) = [^,]+,", text
    )
    digest = hashlib.sha256("".join(sizes).encode()).hexdigest()
    assert digest[:16] == "aeff5ee3254efa06"


def test_the_seed_is_zero_unless_given():
    assert load("synthetic:30").feeder == load("synthetic:30:0").feeder
    assert load("synthetic:30").feeder != load("synthetic:30:1").feeder


@pytest.mark.parametrize(("buses", "seed"), [(2, 0), (3, 1), (40, 2), (300, 3)])
def test_the_limits_hold_without_pv_and_bind_with_it(buses, seed):
    name = f"synthetic:{buses}:{seed}"
    full, curtailed = check(name), check(name, set={"pv": []})
    assert (full.summary["buses"], full.warnings) == (buses, [])
    assert full.v_highest_pu.max() == pytest.approx(1.09, abs=1e-3)
    assert curtailed.v_lowest_pu.min() == pytest.approx(0.965, abs=1e-3)
    assert curtailed.summary["voltages"]["slots_outside_limits"] == 0


def test_it_can_be_extended_and_overridden(tmp_path):
    (tmp_path / "mine.toml").write_text('extends = "synthetic:20"\nfeeder.v_max_pu = 1.04')
    changed = load("synthetic:20", ["name=mine", "feeder.v_max_pu=1.04"])
    assert contents(load(tmp_path / "mine.toml")) == contents(changed)
    assert changed.feeder.v_max_pu == 1.04


@pytest.mark.parametrize(
    "name", ["synthetic:1", "synthetic:100001", "synthetic:", "synthetic:9:x", "synthetic", "iee37"]
)
def test_a_wrong_name_is_told_the_form(name):
    assert "synthetic:N" in refusal(name)
