"""The table from which lost buses of an unbalanced feeder are stood in for."""

import numpy as np
import pytest

from feederflex.agents import setup, wiring_table
from feederflex.agents.agent import Agent  # noqa: F401  # which registers the records
from feederflex.agents.stand_in import Descendants
from feederflex.protocol.encodings import Codec
from feederflex.protocol.messages import decode, encode
from feederflex.scenarios.problem import Problem, build_problem
from tests.support.unbalanced_feeders import HAND_WRITTEN, wye_with_laterals


def tables_of(buses):
    """Each bus's table, as its parent hears it."""
    tables, codec = {}, Codec("lazy8", {})
    for bus in reversed(buses[1:]):
        table = wiring_table.subtree_table(bus, [tables[line.child] for line in bus.children])
        body = encode(codec.exactly({setup.WIRING_TABLE: table}))
        tables[bus.name] = decode(body, setup.shapes(bus.slots))[setup.WIRING_TABLE]
    return tables


@pytest.mark.parametrize("feeder", HAND_WRITTEN)
def test_stand_ins_have_the_uncontrolled_flow(feeder):
    problem = build_problem(feeder(slots=3))
    root, tables = problem.substation, tables_of(problem.buses)
    entries = wiring_table.entries(tables[root.children[0].child])
    buses = (root, *(entry.bus for entry in entries))
    devices = tuple(device for bus in buses for device in bus.devices)
    flow = Problem(buses, devices, problem.goal).uncontrolled_flow
    assert not any(device.size for device in devices)
    true = problem.uncontrolled_flow
    np.testing.assert_allclose(flow.voltage_pu, true.voltage_pu, atol=1e-8)
    np.testing.assert_allclose(flow.meter, true.meter, atol=1e-8)


def test_a_table_tells_of_no_single_device():
    problem = build_problem(wye_with_laterals())
    (entry,) = wiring_table.entries(tables_of(problem.buses)["farm"])
    (together,) = entry.bus.devices
    assert [*entry.bus.wiring.attachments] == [together.id] == ["stand-in-0"]


def test_a_bus_is_lost_with_those_for_which_it_stood_in():
    problem = build_problem(wye_with_laterals()).with_lineage()
    first = Descendants(problem.substation, {"fork": tables_of(problem.buses)["fork"]})
    assert first.lost_with("fork") == ["fork"]
    buses = [first.stand_in(bus.name) if bus.name == "town" else bus for bus in problem.buses]
    second = Descendants(problem.substation, {"fork": tables_of(buses)["fork"]})
    assert second.lost_with("fork") == ["fork", "town"]


def test_a_table_has_a_bound(monkeypatch):
    monkeypatch.setattr(wiring_table, "MOST_NUMBERS", 300)
    with pytest.raises(ValueError, match="too many to stand in for"):
        tables_of(build_problem(wye_with_laterals()).buses)
