import json
import subprocess
import sys
from math import sqrt

import pytest

import feederflex
from feederflex.coordinator.settings.warnings import scenario_warnings
from feederflex.scenarios.format.keys import FEEDER, HEADING, ITEMS, OBJECTIVE
from feederflex.scenarios.format.reader import built_in_names
from feederflex.scenarios.inputs.mistakes import MAX_MISTAKES
from tests.support.samples import PROFILES, SMALL, contents, write_small


def command(*arguments, cwd):
    line = [sys.executable, "-m", "feederflex", *arguments]
    return subprocess.run(line, cwd=cwd, capture_output=True, text=True, timeout=120, check=False)


@pytest.mark.parametrize("source", ["ieee37-big-battery", "synthetic:12:4"])
def test_new_writes_the_same_scenario_under_the_folder_s_name(tmp_path, source):
    path = feederflex.new(tmp_path / "studies/mine", source)
    assert contents(feederflex.load(path)) == contents(feederflex.load(source, ["name=mine"]))


def test_new_mentions_every_key(tmp_path):
    text = feederflex.new(tmp_path, "ieee37-unbalanced", set=["name=other"]).read_text()
    assert 'name = "other"' in text
    schemas = (HEADING, FEEDER, OBJECTIVE, *ITEMS.values())
    assert [key for schema in schemas for key in schema.keys if key not in text] == []
    balanced = feederflex.new(tmp_path / "balanced").read_text()
    assert "(ratio)" in balanced
    assert "(phases)" not in balanced


def test_new_replaces_nothing_unless_forced(tmp_path):
    (tmp_path / "profiles.csv").write_text("mine")
    with pytest.raises(feederflex.InputError, match=r"profiles\.csv: exists.*--force"):
        feederflex.new(tmp_path)
    with pytest.raises(feederflex.InputError, match="is a file"):
        feederflex.new(tmp_path / "profiles.csv", force=True)
    with pytest.raises(feederflex.InputError, match="no such file"):
        feederflex.new(tmp_path, "missing.toml", force=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
    assert feederflex.load(feederflex.new(tmp_path, force=True)).profiles.slots == 72
    (tmp_path / "summary.json").touch()
    with pytest.raises(feederflex.InputError, match="is a run folder"):
        feederflex.new(tmp_path, force=True)


def test_a_new_scenario_is_checked_and_run_as_it_is(tmp_path):
    write_small(tmp_path)
    made = command("new", "mine", "--from", "small.toml", cwd=tmp_path)
    assert "feederflex check mine/scenario.toml" in made.stdout
    checked = command("check", "mine/scenario.toml", "--set", "feeder.base_kv=400", cwd=tmp_path)
    assert checked.returncode == 0
    assert "3 buses at 400 kV" in checked.stdout
    assert "Warning: base_kv: 400 kV" in checked.stdout
    result = feederflex.run(tmp_path / "mine/scenario.toml", runtime="sim", out=tmp_path / "run")
    assert result.status == "converged"
    baseline_kw = feederflex.check(result.scenario).p_baseline_kw
    assert baseline_kw == pytest.approx(result.p_baseline_kw)


def test_check_agrees_with_a_calculation_by_hand(tmp_path):
    checked = feederflex.check(write_small(tmp_path), set=["feeder.v_min_pu=0.995"])
    # The house draws 5 kW and then 15. The roof beyond it supplies nothing and then 5 kW.
    farm = [1 - 2 * 0.1 * mw / 0.4**2 for mw in (0.005, 0.010)]
    mill = farm[1] + 2 * 0.2 * 0.005 / 0.4**2
    assert checked.p_baseline_kw == pytest.approx([-5, -10])
    assert checked.v_lowest_pu**2 == pytest.approx(farm)
    assert checked.v_highest_pu**2 == pytest.approx([farm[0], mill])
    summary = json.loads(json.dumps(checked.summary))
    lowest = {"v_pu": round(sqrt(farm[1]), 6), "bus": "farm", "slot": 1}
    assert summary["voltages"]["lowest"] == lowest
    assert summary["voltages"]["slots_outside_limits"] == 1
    assert summary["loads"] == {"count": 1, "flexible": 0, "peak_kw": 15}
    assert summary["pv"] == {"count": 1, "rating_kva": 20, "peak_kw": 5}
    assert (summary["depth"], summary["warnings"]) == (2, [])


@pytest.mark.parametrize("name", built_in_names())
def test_no_built_in_is_warned_of(name):
    checked = feederflex.check(name)
    assert scenario_warnings(checked.scenario) == []
    # Its PV overloads the head of the feeder by design, so that a rating binds.
    overloads = ["the uncontrolled flow reaches" in warning for warning in checked.warnings]
    assert overloads == [True] * (name == "ieee37-homes")


def test_one_bus_with_no_devices_is_summarised(tmp_path):
    path = write_small(tmp_path, SMALL.partition("lines")[0])
    checked = feederflex.check(path, set=["loads=[]", "pv=[]", "batteries=[]"])
    assert checked.v_lowest_pu.tolist() == [1, 1]
    assert "the band has no width" in checked.warnings[0]


METERED = "sun,home\n0,8\n12,15\n"


@pytest.mark.parametrize(
    ("profiles", "overrides", "expected"),
    [
        (METERED, "pv.peak_kw=1", "load 'house': profile 'home' multiplies p_kw, but reaches 15"),
        (METERED, "loads.p_kw=1", "pv 'roof': profile 'sun' multiplies peak_kw, but reaches 12"),
        ("sun,home\n-1,1\n", "", "profile 'sun' is never positive"),
        ("sun,home\n1,-1\n", "", "the load never consumes"),
        ("time,sun,home\n1/2/24 9:00,1,1\n", "", "could be 2024-02-01 09:00 or 2024-01-02 09:00"),
        ("time,sun,home\n0,1,1\n1,1,1\n", "", "only counts the rows"),
        ("slot,sun,home\n0,1,1\n2,1,1\n", "", "slot 2 follows 0"),
        ("sun,home\n1,1\n", "slot_minutes=0.25", "is it in hours?"),
        (PROFILES, "batteries.capacity_kwh=8000", "in Wh?"),
        (PROFILES, "batteries.capacity_kwh=0.008", "in MWh?"),
        (PROFILES, "batteries.capacity_kwh=20 batteries.initial_kwh=0.5", "not a share"),
        (PROFILES, "pv.peak_kw=20000", "over three times rating_kva"),
        (PROFILES, "loads.q_kvar=40", "swapped?"),
        (PROFILES, "feeder.lines.ratio=27.5", "not the turns ratio"),
        (PROFILES, "feeder.base_kv=48", "voltages: none is 0.0001 pu from"),
        (PROFILES, "loads.p_kw=10000", "voltages: they run from 0.000"),
    ],
)
def test_implausible_numbers_are_warned_of(tmp_path, profiles, overrides, expected):
    path = write_small(tmp_path, profiles=profiles)
    assert expected in feederflex.check(path, set=overrides.split()).warnings[0]


def test_metered_profiles_used_rightly_are_not(tmp_path):
    path = write_small(tmp_path, profiles=METERED)
    assert feederflex.check(path, set=["loads.p_kw=1", "pv.peak_kw=1"]).warnings == []


@pytest.mark.parametrize("limit", ["v_min_pu=1.02", "v_max_pu=0.97"])
def test_a_limit_out_of_reach_is_one_that_the_solver_finds_infeasible(tmp_path, limit):
    checked = feederflex.check(write_small(tmp_path), set=[f"feeder.{limit}"])
    assert "cannot be met, so a run will end infeasible" in checked.warnings[0]
    assert feederflex.central(checked.scenario, out=tmp_path / "run").status == "infeasible"


def test_faults_of_every_kind_come_at_once(tmp_path):
    loop = '0.06 }, { from = "grid", to = "mill", r_ohm = -1, x_ohm = 0 }'
    text = SMALL.replace("0.06 }", loop).replace("kwh = 8", "kwh = 8, min_kwh = 9, size = 1")
    text = text.replace('"sun"', '"son"').replace('bus = "farm"', 'bus = "fram"')
    write_small(tmp_path, f'capacitors = "none.csv"\n{text}', "time,sun,home\n0:00,0,x\n0:15,0,1")
    ended = command("check", "small.toml", "--set", "feder.x=1", "--json", cwd=tmp_path)
    summary = json.loads(ended.stdout)
    assert (ended.returncode, summary["valid"]) == (2, False)
    causes = [
        *("none.csv: no such file", "did you mean 'feeder'", "r_ohm: must be at least 0"),
        *("size: unknown key", "crossed", "closes the loop", "unknown bus 'fram'"),
        *("home: must be a number", "steps by 15 minutes", "no profile 'son'"),
    ]
    for cause, fault in zip(causes, summary["faults"], strict=True):
        assert cause in fault
        assert fault in ended.stderr


def test_check_lists_more_faults_than_other_commands():
    with pytest.raises(feederflex.InputError) as caught:
        feederflex.check(set={f"key{n}": 1 for n in range(3 * MAX_MISTAKES)})
    assert len(str(caught.value).splitlines()) == 3 * MAX_MISTAKES
