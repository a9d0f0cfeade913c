import pytest

from feederflex.coordinator.report.feeder import lay_out
from feederflex.scenarios.problem import build_problem
from tests.support.random_feeders import random_feeder


@pytest.mark.parametrize(("seed", "buses"), [*((seed, 60) for seed in range(12)), (0, 1000)])
def test_no_line_runs_through_another_bus_or_line(seed, buses):
    problem = build_problem(random_feeder(seed, buses=buses, slots=1))
    cells = lay_out(problem)
    owners = {cell: name for name, cell in cells.items()}
    assert len(owners) == buses
    for line in (bus.line for bus in problem.buses[1:]):
        (column, top), (next_column, bottom) = cells[line.parent], cells[line.child]
        assert next_column == column + 1
        assert bottom >= top
        # Only the lines to one parent share a drop.
        for row in range(top, bottom + 1):
            assert owners.setdefault((column, row), line.parent) == line.parent
