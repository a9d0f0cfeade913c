import pytest
from hypothesis import given
from hypothesis import strategies as st

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.keys import FEEDER, HEADING, ITEMS, OBJECTIVE
from feederflex.scenarios.format.reader import load
from feederflex.scenarios.inputs.mistakes import MAX_MISTAKES
from feederflex.scenarios.problem import build_problem
from tests.support.samples import SEEDED, SMALL, refusal, write_small


def extra_line(start, end):
    return "0.06 },", f'0.06 }}, {{ from = "{start}", to = "{end}", r_ohm = 0, x_ohm = 0 }}'


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (*extra_line("grid", "mill"), "closes the loop grid - farm - mill - grid"),
        (*extra_line("x", "y"), "no line joins 'x', 'y' to the substation 'grid'"),
        (*extra_line("mill", "mill"), "joins bus 'mill' to itself"),
        (*extra_line("farm", "grid"), "a second line between 'farm' and 'grid'"),
        (
            'bus = "farm"',
            'bus = "fram"',
            "bus: unknown bus 'fram', on no line; did you mean 'farm'",
        ),
        ('substation = "grid"', 'substation = "Grid"', "substation: unknown bus 'Grid'"),
        ("p_kw = 10", "p_kw = 10, q = 1", "'house': q: unknown key; did you mean 'q_kvar'?"),
        ("p_kw = 10, ", "", "load 'house': p_kw: missing"),
        ("p_kw = 10", "p_kw = -inf", "p_kw: must be a finite number"),
        ("p_kw = 10", "p_kw = 1e300", "p_kw: must be at most"),
        ("p_kw = 10", f"p_kw = {'9' * 400}", "p_kw: must be at most"),
        ("p_kw = 10", "p_kw = true", "p_kw: must be a number, not true"),
        ("p_kw = 10", "p_kw = 10,5", "not valid TOML"),
        ('"day.csv"', "“day.csv”", "use straight quotes"),
        ('"day.csv"', r'"C:\data\day.csv"', "write a path with /"),
        ('"home"', '"hom"', "day.csv; did you mean 'home'?"),
        ('"roof"', '"house"', "pv 'house': id: duplicate: load 'house'"),
        ('"roof"', '""', "entry 1 of pv: id: must not be empty"),
        ("r_ohm = 0.2", "r_ohm = -0.2", "line from 'mill' to 'farm': r_ohm: must be at least 0"),
        ("r_ohm = 0.2", "r_ohm = 0.2, ratio = 0", "ratio: must be at least"),
        ("kwh = 8", "kwh = 8, initial_kwh = 9", "initial_kwh = 9 is above capacity_kwh = 8"),
        ("kwh = 8", "kwh = 8, min_kwh = 9", "battery 'store': min_kwh, capacity_kwh: crossed"),
        ("0.4", "0.4\nv_min_pu = 1.1", "[feeder]: v_min_pu, v_max_pu: crossed"),
        ("0.4", "0.4\ncapacitors = []", "capacitors: unknown key here; it belongs at the top"),
        ("0.4", "4800", "base_kv: must be at most"),
        ("30", "0", "slot_minutes: must be at least"),
        ("30", "30\nformat = 4", "format: 4 is newer"),
        ("30", '30\nextends = "iee37"', "did you mean 'ieee37'?"),
        ("30", '30\nobjective.utility = "linear"', "utility: must be 'log' or 'quadratic'"),
        ("30", "30\ncapacitors = [1]", "capacitors: entry 1 must be a table"),
        ("30", '30\ncapacitors = "day.txt"', "day.txt: no such file"),
        ('"day.csv"', '"."', "is a folder"),
    ],
)
def test_one_mistake_is_one_message(tmp_path, old, new, expected):
    path = write_small(tmp_path, SMALL.replace(old, new))
    (message,) = refusal(path).splitlines()
    assert message.startswith(f"{path}: ")
    assert expected in message


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("feeder.v_max_pu", "must be KEY=VALUE"),
        ("feeder..v_max_pu=1", "not a dotted key"),
        ("feder.v_max_pu=1", "did you mean 'feeder'?"),
        ("feeder.v_max=1", "did you mean 'v_max_pu'?"),
        ("v_max_pu=1", "it belongs in [feeder]"),
        ("feeder.v_max_pu=", "must be a number, not empty"),
        ("capacitors.kvar=1", "did you mean 'q_kvar'?"),
        ("batteries.battery702.min_kwh=1", "did you mean 'battery-702'?"),
        ("batteries.battery-702=1", "needs a key after the id"),
        ("pv.min_fraction=50", "more: min_fraction: must be at most 1"),
        ("extends=ieee37-tight", "belongs in a file"),
    ],
)
def test_a_bad_override_is_named(override, expected):
    (message,) = refusal("ieee37", [override]).splitlines()
    assert message.startswith(f"--set {override.partition('=')[0]}")
    assert expected in message


@pytest.mark.parametrize(
    ("profiles", "expected"),
    [
        ("", "is empty"),
        ("sun,home\n", "has no rows"),
        ("1,2\n3,4\n", "has no header"),
        ("sun,home\n1,2\nnan,4\n", "line 3: slot 1: sun: must be a number"),
        ("sun,home\n1,\n", "home: must be a number, not empty"),
        ("sun,home\n1,1e999\n", "home: must be a finite number"),
        ("time,sun,home\n0:00,1,2\nTotal,1,2\n", "'Total' marks a summary"),
        ("time,sun,home\n0:00,1,2\n,1,2\n", "line 3: slot 1: time: must be a time"),
        ("sun,home\n1,1\n-1,1\n", "is negative in slot 1"),
        ("sun,home\n0,1\n", "is zero in every slot"),
    ],
)
def test_bad_profiles_are_named(tmp_path, profiles, expected):
    message = refusal(write_small(tmp_path, profiles=profiles), ["objective.weights=sun"])
    assert "day.csv" in message
    assert expected in message


def test_weights_may_be_zero_in_some_slots(tmp_path):
    scenario = load(write_small(tmp_path), ["objective.weights=sun"])
    assert build_problem(scenario).goal.weights.tolist() == [0, 0.25]


def test_a_column_of_notes_is_left_out(tmp_path):
    path = write_small(tmp_path, profiles="sun,home,spare,note,rain\n1,2,3,cloudy,\n1,2,3,,4\n")
    assert list(load(path).profiles.columns) == ["sun", "home", "spare"]


def test_a_list_may_hold_notes_but_no_other_unknown_column(tmp_path):
    path, table = write_small(tmp_path), tmp_path / "loads.csv"
    rows = 'id,bus,p_kw,Notes\ntotal,farm,1,"new,\nin May"\n'
    table.write_text(rows)
    assert load(path, {"loads": table}).loads[0].p_kw == 1
    table.write_text(f"{rows}Sum,,1,\n")
    assert "line 4: load 'Sum': 'Sum' marks a summary" in refusal(path, {"loads": table})
    table.write_text("id,bus,pkw\na,farm,1\nb,farm,2\n")
    assert refusal(path, {"loads": table}).splitlines() == [
        f"{table}: unknown column 'pkw'; did you mean 'p_kw'?",
        f"{table}: load 'a', load 'b': p_kw: missing",
    ]


def test_a_binary_file_is_refused(tmp_path):
    (tmp_path / "picture.toml").write_bytes(bytes(range(256)))
    assert "is binary" in refusal(tmp_path / "picture.toml")


def test_the_list_of_faults_is_capped():
    message = refusal("ieee37", {f"key{n}": 1 for n in range(100)})
    assert len(message.splitlines()) == MAX_MISTAKES + 1


KEYS = [
    *HEADING.keys,
    *ITEMS,
    "feeder",
    "format",
    *(f"feeder.{key}" for key in FEEDER.keys),
    *(f"objective.{key}" for key in OBJECTIVE.keys),
    *(f"{kind}.{key}" for kind, schema in ITEMS.items() for key in schema.keys),
]
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("ab 0\0é", max_size=3),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["id", "bus", "from", "lines"]), inner, max_size=2)
    ),
    max_leaves=3,
)
IEEE37 = load()


@SEEDED
@given(st.sampled_from(KEYS), VALUES)
def test_any_value_gives_a_problem_or_an_input_error(key, value):
    try:
        outcome = build_problem(load(IEEE37, {key: value}))
    except InputError as error:
        outcome = error
    if isinstance(outcome, InputError):
        assert "--set" in str(outcome) or "ieee37" in str(outcome)
    else:
        assert len(outcome.buses) == 37
