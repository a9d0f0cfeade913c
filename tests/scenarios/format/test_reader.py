import re
from itertools import pairwise

import numpy as np
import pytest

from feederflex.scenarios.format.reader import built_in_names, load
from feederflex.scenarios.problem import build_problem
from tests.support import ROOT
from tests.support.samples import SMALL, contents, refusal, write_small

BUILT_IN_CHANGES = {
    "ieee37": [],
    "ieee37-big-battery": ["pv.min_fraction=0.5", "batteries.capacity_kwh=1200"],
    "ieee37-cloudy": [f"profiles={ROOT / 'scenarios/data/day_cloudy.csv'}"],
    "ieee37-half-pv": ["pv.min_fraction=0.5"],
    "ieee37-tight": ["feeder.v_min_pu=0.99", "feeder.v_max_pu=1.01"],
}


def test_default_is_the_ieee_feeder():
    scenario = load()
    assert (len(scenario.feeder.lines), scenario.profiles.slots) == (36, 72)
    assert sum(item.p_kw for item in scenario.loads) == 2457
    assert sum(item.q_kvar for item in scenario.loads) == 1201


def test_the_homes_are_on_the_ieee_feeder():
    homes, ieee37 = load("ieee37-homes", {"feeder.lines.rating_kva": None}), load()
    assert (homes.feeder.lines, homes.loads, homes.pv) == (
        ieee37.feeder.lines,
        ieee37.loads,
        ieee37.pv,
    )
    assert (homes.feeder.power_flow, len(homes.evs), len(homes.heat_pumps)) == ("ac", 6, 6)


@pytest.mark.parametrize(
    "name", sorted({*built_in_names()} - {"ieee37-homes", "ieee37-unbalanced"})
)
def test_built_ins_differ_from_ieee37_as_documented(name):
    changed = load("ieee37", [f"name={name}", *BUILT_IN_CHANGES[name]])
    assert contents(load(name)) == contents(changed)


def test_the_documented_example_loads(tmp_path):
    page = (ROOT / "docs/reference/scenarios.md").read_text(encoding="utf-8")
    scenario, profiles = re.findall(r"```(?:toml|csv)\n(.*?)```", page, re.DOTALL)[:2]
    assert len(build_problem(load(write_small(tmp_path, scenario, profiles))).buses) == 3


def test_name_defaults_to_the_stem_even_when_extending(tmp_path):
    (tmp_path / "mine.toml").write_text('extends = "ieee37"')
    assert load(tmp_path / "mine.toml").name == "mine"


def test_a_number_as_a_name_keeps_its_spelling(tmp_path):
    text = SMALL.replace('"farm"', "1.10").replace('"mill"', "7")
    scenario = load(write_small(tmp_path, text))
    assert (scenario.loads[0].bus, scenario.pv[0].bus) == ("1.10", "7")


def test_extends_merges_devices_and_replaces_lines(tmp_path):
    write_small(tmp_path / "base")
    (tmp_path / "lines.csv").write_text("From;To;R ohm;X ohm\ngrid;mill;0;-0,5\ngrid;farm;0;0\n")
    (tmp_path / "child.toml").write_text(
        'extends = "base/small.toml"\nfeeder.lines = "lines.csv"\n'
        'loads = [{ id = "pump", bus = "grid", p_kw = 1 }, { id = "house", q_kvar = 3 }]\n'
    )
    child = load(tmp_path / "child.toml")
    assert [(x.id, x.p_kw, x.q_kvar) for x in child.loads] == [("house", 10, 3), ("pump", 1, 0)]
    assert [(x.to_bus, x.x_ohm) for x in child.feeder.lines] == [("mill", -0.5), ("farm", 0)]
    assert child.profiles.time == ("00:00", "00:30")


def test_a_fault_is_blamed_on_the_file_that_holds_it(tmp_path):
    base = write_small(tmp_path, SMALL.replace("p_kw = 10", "p_kw = nan"))
    child = tmp_path / "child.toml"
    child.write_text('extends = "small.toml"\nloads = "loads.csv"')
    (tmp_path / "loads.csv").write_text("id,q_kvar\n\nhouse,lots\n")
    assert refusal(child, ["loads.house.min_fraction=2"]).splitlines() == [
        f"{base}: load 'house': p_kw: must be a finite number, not nan",
        f"{tmp_path / 'loads.csv'}, line 3: load 'house': q_kvar: "
        "must be a number, not the text 'lots'",
        "--set loads.house.min_fraction=2: load 'house': min_fraction: must be at most 1, not 2",
    ]


def test_a_cycle_of_extends_is_named(tmp_path):
    (tmp_path / "a.toml").write_text('extends = "b.toml"')
    (tmp_path / "b.toml").write_text(f'extends = "../{tmp_path.name}/a.toml"')
    assert re.search(r"cycle: .*a.toml -> .*b.toml -> .*a.toml", refusal(tmp_path / "a.toml"))


def test_a_folder_does_not_hide_a_built_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_small(tmp_path / "ieee37")
    assert load("ieee37").name == "ieee37"
    assert "small.toml" in refusal(tmp_path / "ieee37")


def test_overrides_as_text_and_as_a_mapping_agree():
    texts = ["objective.ordering=active", "batteries.battery-702.initial_kwh = 80", "pv=[]"]
    mapping = {
        "objective": {"ordering": "active"},
        "batteries.battery-702.initial_kwh": np.int64(80),
        "pv": [],
    }
    changed = load("ieee37", texts)
    assert contents(changed) == contents(load(load(), mapping))
    assert [battery.initial_kwh for battery in changed.batteries[:2]] == [80, None]
    assert (changed.objective.ordering, changed.pv) == ("active", ())


def test_an_id_may_be_quoted(tmp_path):
    path = write_small(tmp_path, SMALL.replace('"house"', '"no. 1=2"'))
    assert load(path, ['loads."no. 1=2".p_kw=3']).loads[0].p_kw == 3


def test_a_path_in_an_override_is_relative_to_the_working_directory(tmp_path, monkeypatch):
    path = write_small(tmp_path / "case")
    (tmp_path / "day.csv").write_text("sun,home\n1,2\n")
    monkeypatch.chdir(tmp_path)
    assert load(path, ["profiles=day.csv"]).profiles.slots == 1


def test_one_bus_is_a_feeder(tmp_path):
    text = re.sub("farm|mill", "grid", SMALL.partition("lines")[0])
    assert len(build_problem(load(write_small(tmp_path, text))).buses) == 1


def test_a_long_chain_loads_and_its_loop_is_brief(tmp_path):
    path = write_small(tmp_path)
    buses = ["grid", "farm", "mill", *map(str, range(10_000))]
    lines = [{"from": a, "to": b, "r_ohm": 0, "x_ohm": 0} for a, b in pairwise(buses)]
    assert len(load(path, {"feeder.lines": lines}).feeder.lines) == len(lines)
    message = refusal(path, {"feeder.lines": [*lines, {**lines[0], "to": "9999"}]})
    assert "line from 'grid' to '9999': from, to: closes the loop grid - " in message
    assert len(message) < 500


def test_an_accent_names_the_same_thing_in_either_spelling(tmp_path):
    apart = "u\N{COMBINING DIAERESIS}"
    text = SMALL.replace('"mill"', f'"m{apart}hle"', 1).replace('"mill"', '"mühle"')
    text = text.replace('"sun"', f'"s{apart}d"').replace('"roof"', '"tür"')
    text = text.replace("day.csv", f"{apart}.csv")
    (tmp_path / f"{apart}.csv").write_text("süd,home\n1,1\n", encoding="utf-8")
    (pv,) = load(write_small(tmp_path, text), [f"pv.t{apart}r.peak_kw=3"]).pv
    assert (pv.bus, pv.profile, pv.peak_kw) == ("mühle", "süd", 3)


@pytest.mark.parametrize("name", ["case.m", "Master.DSS", "net.json"])
def test_another_tool_s_file_is_sent_to_import(tmp_path, name):
    (tmp_path / name).write_text("new circuit.a")
    assert "`feederflex import`" in refusal(tmp_path / name)
