"""`[forecast]`: its keys, its mistakes, and that it loads back exactly."""

import shutil

import numpy as np
import pytest

import feederflex
from feederflex import InputError
from tests.support.feeder_with_every_device import HAMLET

HOUSE = {
    "id": "house",
    "bus": "farm",
    "rated_kw": 5,
    "cop": 3,
    "resistance_c_per_kw": 3,
    "capacitance_kwh_per_c": 4,
    "min_c": 20,
    "max_c": 22,
    "ambient": "air",
}


def ranges(scenario):
    found = scenario.forecast.ranges(scenario.profiles)
    return {name: ends.round(9).tolist() for name, ends in found.items()}


@pytest.fixture
def with_tables(tmp_path):
    feederflex.save(HAMLET, tmp_path / "own")
    (tmp_path / "own/p10.csv").write_text("time;sun\n06:00;0,5\n12:00;\n")
    (tmp_path / "own/p90.csv").write_text("sun\n0\n1.1\n0.8\n0\n")
    path = tmp_path / "own/firm.toml"
    keys = 'low = "p10.csv"\nhigh = "p90.csv"\nspread = { homes = 0.1 }'
    path.write_text(f'extends = "scenario.toml"\n[forecast]\n{keys}\n')
    return path


def test_what_a_table_leaves_out_is_as_forecast(with_tables):
    assert ranges(feederflex.load(with_tables)) == {
        "homes": [[0.36, 0.63, 0.9, 0.54], [0.44, 0.77, 1.1, 0.66]],
        "sun": [[0, 0.5, 0.6, 0], [0, 1.1, 0.8, 0]],
    }


def test_a_saved_scenario_needs_no_table_of_ranges(with_tables, tmp_path):
    scenario = feederflex.load(with_tables)
    feederflex.save(scenario, tmp_path / "copy")
    shutil.rmtree(with_tables.parent)
    assert feederflex.load(tmp_path / "copy/scenario.toml").forecast == scenario.forecast


def test_overrides_add_change_and_remove_ranges(with_tables):
    changed = ["forecast.low=none", "forecast.high=none", "forecast.spread.sun=0.5"]
    assert feederflex.load(with_tables, changed).forecast.spread == {"homes": 0.1, "sun": 0.5}
    assert list(ranges(feederflex.load(with_tables, ["forecast.spread.homes=none"]))) == ["sun"]
    assert not feederflex.load(with_tables, ["forecast=none"]).forecast


def test_a_spread_of_a_negative_value_is_ordered():
    keys = {"profiles": {"homes": [-1, 1, 1, 1], "sun": [0] * 4}, "forecast.spread.homes": 0.5}
    assert np.array(ranges(feederflex.load(HAMLET, keys))["homes"])[:, 0].tolist() == [-1.5, -0.5]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"low": {"sun": [0, 1, 0.7, 0]}}, r"'sun' is 0.7 in slot 2 \(12:00\), above its .* 0.6"),
        ({"high": {"homes": [0, 0, 1, 1]}}, "'homes' is 0 in slot 0 .* below .* and so in 1 more"),
        ({"spread": {"sun": 20}}, "'sun': must be a share from 0 to 1, not 20; for 20%, write 0.2"),
        ({"spread": {"sun": -0.1}}, "'sun': must be a share from 0 to 1"),
        ({"spread": {"sun": "much"}}, "profile 'sun': must be a number"),
        ({"spread": 0.2}, "spread: must name each profile"),
        ({"spread": {"sunn": 0.2}}, "no profile 'sunn'; did you mean 'sun'"),
        ({"low": {"sunn": [0] * 4}}, "no profile 'sunn'; did you mean 'sun'"),
        ({"low": {"sun": [0] * 4}, "spread": {"sun": 0.2}}, "'sun' has both a spread and a table"),
        ({"low": {"sun": [0] * 3}}, "has 3 rows, but needs a row for each of the 4 slots"),
        ({"low": "absent.csv"}, "absent.csv"),
        ({"low": 0.8}, "low: must be a CSV's path"),
        ({"lows": "p10.csv"}, "lows: unknown key; did you mean 'low'"),
    ],
)
def test_a_mistake_names_its_profile_and_slot(keys, words):
    with pytest.raises(InputError, match=words):
        feederflex.load(HAMLET, {"forecast": keys})


def test_air_too_uncertain_for_a_building_is_refused():
    profiles = {**HAMLET.profiles.columns, "air": [10] * 4}
    heated = feederflex.load(HAMLET, {"profiles": profiles, "heat_pumps": [HOUSE]})
    assert feederflex.load(heated, {"forecast.spread.air": 0.1}).forecast
    # After n slots, the two ends of ±2 °C are 4·(1 - exp(-n/2)) °C apart inside.
    with pytest.raises(InputError, match=r"'air' is too wide for heat pump 'house'.* by slot 1"):
        feederflex.load(heated, {"forecast.spread.air": 0.2})
