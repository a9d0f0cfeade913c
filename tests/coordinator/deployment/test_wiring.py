"""bus.json on an unbalanced feeder."""

import json

import numpy as np
import pytest

from feederflex.coordinator.deployment.busfile import read_bus, write_bus
from feederflex.coordinator.settings.differences import difference
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.problem import build_problem
from tests.support.unbalanced_feeders import HAND_WRITTEN, delta_with_regulator


@pytest.mark.parametrize("feeder", HAND_WRITTEN)
def test_a_wiring_is_read_as_it_was_written(feeder, tmp_path):
    problem, path = build_problem(feeder(slots=2)), tmp_path / "bus.json"
    for bus in problem.buses:
        write_bus(path, bus, None if bus.line else problem.goal)
        read = read_bus(path)[0]
        assert difference(bus, read) == ""
        assert read.wiring.feed.admittance.tobytes() == bus.wiring.feed.admittance.tobytes()
        np.testing.assert_array_equal(
            read.wiring.feed.ratings, bus.wiring.feed.ratings, strict=True
        )


@pytest.mark.parametrize(
    ("bus", "keys", "value", "message"),
    [
        ("east", [], None, "does not suit the power flow"),
        ("east", ["feed", "admittance"], [[[1, 0]]], r"admittance has the shape \(1, 1\)"),
        ("east", ["feed", "ratings"], [1], "ratings has the shape"),
        ("east", ["shunt"], [[1, 2, 3]], r"must be \[real, imaginary\]"),
        ("east", ["legs", 0, "ends"], [0, 3], "ends must lie between 0 and 2"),
        ("east", ["attachments"], {}, "it has no 'east-ab'"),
        ("east", ["attachments", "field", "legs"], [7], "field: legs must lie"),
        ("east", ["attachments", "field", "shares"], [1], "field: shares has the shape"),
        ("fork", ["onward", "west"], [5], "onward: west must lie"),
        ("head", ["feed", "regulators", 0, "relay"], [[1, 0]], "relay has the shape"),
        ("grid", ["source"], None, "source has the shape"),
    ],
)
def test_a_damaged_wiring_is_refused(bus, keys, value, message, tmp_path):
    problem, path = build_problem(delta_with_regulator(slots=1)), tmp_path / "bus.json"
    write_bus(path, problem.buses[problem.bus_index[bus]], problem.goal)
    data = part = json.loads(path.read_text())
    *above, last = "wiring", *keys
    for key in above:
        part = part[key]
    part[last] = value
    path.write_text(json.dumps(data))
    with pytest.raises(InputError, match=f"bus.json: is damaged: .*{message}"):
        read_bus(path)
