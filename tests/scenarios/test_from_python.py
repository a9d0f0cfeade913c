"""A scenario as a dict, with tables in each form that Python has."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import feederflex
from feederflex.coordinator.settings.differences import difference
from tests.support.feeder_with_every_device import HAMLET

LINES = [
    [x.from_bus, x.to_bus, x.r_ohm, x.x_ohm, x.ratio, x.id, x.rating_kva]
    for x in HAMLET.feeder.lines
]
FORMS = {
    "rows": lambda rows: rows,
    "columns": lambda rows: {key: np.array([row[key] for row in rows]) for key in rows[0]},
    "frame": pd.DataFrame,
    "indexed": lambda rows: pd.DataFrame(rows).set_index("id"),
    "records": lambda rows: pd.DataFrame(rows).to_records(index=False),
}


def hamlet(form="rows", **changes):
    kinds = ("loads", "capacitors", "pv", "batteries")
    devices = {
        kind: FORMS[form]([dataclasses.asdict(d) for d in getattr(HAMLET, kind)]) for kind in kinds
    }
    feeder = {
        "substation": "grid",
        "base_kv": np.float64(0.4),
        "lines": LINES,
        "power_flow": "linear",
    }
    profiles = {"time": HAMLET.profiles.time, **HAMLET.profiles.columns}
    return (
        {"name": "hamlet", "slot_minutes": 360, "profiles": profiles, "feeder": feeder}
        | devices
        | changes
    )


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_scenario(form, tmp_path):
    loaded = feederflex.load(hamlet(form))
    assert difference(loaded, HAMLET) == ""
    assert difference(feederflex.load(feederflex.save(loaded, tmp_path / "saved")), HAMLET) == ""


def test_a_frames_index_of_times_is_the_clock():
    times = pd.date_range("2026-06-21", periods=4, freq="6h")
    loaded = feederflex.load(hamlet(profiles=pd.DataFrame(HAMLET.profiles.columns, times)))
    assert loaded.profiles.time[1].replace("T", " ").startswith("2026-06-21 06:00")
    with pytest.raises(feederflex.InputError, match="steps by 360 minutes"):
        feederflex.load(
            hamlet(profiles=pd.DataFrame(HAMLET.profiles.columns, times), slot_minutes=60)
        )


def test_a_dict_may_extend_a_scenario_and_lines_may_be_an_array():
    lines = np.array([[1, 2, 0.1, 0.2], [2, 3, 0.3, 0.4]])
    small = feederflex.load(
        {
            "slot_minutes": 60,
            "profiles": {"a": [1]},
            "feeder": {"substation": 1, "base_kv": 4, "lines": lines},
        }
    )
    assert [(x.from_bus, x.to_bus, x.x_ohm) for x in small.feeder.lines] == [
        ("1", "2", 0.2),
        ("2", "3", 0.4),
    ]
    wider = feederflex.load({"extends": HAMLET, "feeder": {"v_max_pu": 1.1}})
    assert (wider.feeder.v_max_pu, wider.devices) == (1.1, HAMLET.devices)


@pytest.mark.parametrize(
    "changes",
    [
        {
            "batteries.new": {"bus": "barn", "rating_kva": 5, "capacity_kwh": 9},
            "batteries.shed": None,
        },
        [
            "batteries.shed=none",
            "batteries.new.rating_kva=5",
            'batteries.new={bus="barn", capacity_kwh=9}',
        ],
    ],
)
def test_set_adds_and_removes_a_device(changes):
    batteries = feederflex.load(HAMLET, changes).batteries
    assert [(b.id, b.bus, b.rating_kva) for b in batteries] == [
        ("cellar", "green", 10),
        ("new", "barn", 5),
    ]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([42], "scenario: must be a name, a path, a dict or a Scenario"),
        ([hamlet(batterys=[])], "batterys: unknown key"),
        (
            [hamlet(profiles={"sun": [1, 2], "homes": [1]})],
            "profiles: its columns must be lists of one length",
        ),
        ([hamlet(profiles={"sun": [1, np.nan], "homes": [1, 1]})], "slot 1: sun: must be a number"),
        ([hamlet(profiles=np.ones((4, 2)))], "profiles"),
        ([hamlet(pv=pd.DataFrame({"id": ["a"], "buss": ["farm"]}))], "unknown column 'buss'"),
        ([hamlet(pv=7)], "pv: must be a list"),
        ([HAMLET, 5], "--set: must be"),
        ([HAMLET, {"batteries.shedd": None}], "no battery has the id 'shedd'"),
        ([HAMLET, {"batteries.other.rating_kva": 1}], "a new one needs a bus"),
        ([HAMLET, {"batteries.new.bus": "farm"}], "capacity_kwh: missing"),
    ],
)
def test_a_wrong_type_or_key_is_named(arguments, words):
    with pytest.raises(feederflex.InputError, match=words):
        feederflex.load(*arguments)


@pytest.mark.parametrize("option", ["out", "faults", "param", "trace", "curve", "record"])
def test_so_is_a_wrong_type_of_option(option, tmp_path):
    with pytest.raises(feederflex.InputError, match=f"--{option}"):
        feederflex.run(HAMLET, **{"runtime": "sim", "out": tmp_path / "run", option: 3.5})
    assert not (tmp_path / "run").exists()
