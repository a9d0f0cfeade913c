"""Two hosts of several agents each, killed at chosen moments, with no process or socket."""

import functools
import os

import pytest

from feederflex.agents.hosting.checkpoints import CHECKPOINT_EVERY
from feederflex.agents.hosting.host import Host
from feederflex.agents.hosting.notices import Briefing, Broken, Happened, Report
from feederflex.agents.processes.checkpoint_files import FolderStore
from feederflex.agents.rules import Rules
from feederflex.coordinator.results.folder import files_of_run
from feederflex.scenarios.problem import build_problem
from tests.support.runs import ALGORITHMS, on_tree

PROBLEM = build_problem(on_tree({"1": "0", "2": "1", "3": "2", "4": "1", "5": "4"}))
GROUPS = PROBLEM.buses[:3], PROBLEM.buses[3:]
NAMES = list(PROBLEM.bus_index)
LAST = 2 * CHECKPOINT_EVERY + 10


class Pair:
    def __init__(self, folder, algorithm, checkpoints=True):
        self.folder, self.checkpoints = folder, checkpoints
        self.rules = Rules(algorithm, max_iterations=LAST, tolerance=0)
        self.hosts, self.incarnations, self.notices = [None, None], [0, 0], []
        self.start(0)
        self.start(1)

    def start(self, side):
        for node in self.hosts[side].nodes.values() if self.hosts[side] else ():
            node.close()

        def transmit(_, data):
            self.hosts[1 - side].receive(NAMES, data)

        now = max((host.now for host in self.hosts if host), default=0.0)
        self.hosts[side] = Host(FolderStore(self.folder), transmit, self.notices.append, now)
        goal, incarnation = None if side else PROBLEM.goal, self.incarnations[side]
        self.hosts[side].start(
            Briefing(GROUPS[side], goal, self.rules, b"run", False, self.checkpoints, incarnation)
        )
        self.incarnations[side] += 1

    def run_until(self, condition):
        while not condition():
            assert not self.told(Broken)
            now = min(host.deadline() for host in self.hosts)
            assert now < 100
            for host in self.hosts:
                host.now = max(host.now, now)
                host.run(1)

    def reach(self, side, iteration):
        """Until the first agent of that host has ended that iteration."""
        nodes = self.hosts[side].nodes.values()
        self.run_until(lambda: any(node.report().iteration >= iteration for node in nodes))

    def finish(self):
        self.run_until(lambda: len({report.bus for report in self.told(Report)}) == len(NAMES))
        return {r.bus: (r.setpoints.tobytes(), bytes_of_iterations(r)) for r in self.told(Report)}

    def told(self, kind):
        return [notice for notice in self.notices if isinstance(notice, kind)]

    def events(self, name):
        return [notice.iteration for notice in self.told(Happened) if notice.event == name]


def bytes_of_iterations(report):
    return sum(
        c.bytes for (_, kind), c in report.ledger.traffic.sent.items() if kind == "iteration"
    )


@functools.cache
def with_frames(algorithm):
    pair = Pair(None, algorithm, checkpoints=False)
    for host in pair.hosts:
        host.joint_checkpoints = None
    return pair.finish()


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("sides", [[0], [1], [0, 1]], ids=str)
@pytest.mark.parametrize(
    ("killed_at", "back_to"),
    [(9, 0), (CHECKPOINT_EVERY, 0), (CHECKPOINT_EVERY + 9, CHECKPOINT_EVERY)],
    ids=["before", "while-saving", "after"],
)
def test_a_killed_host_goes_back_as_one(algorithm, sides, killed_at, back_to, tmp_path):
    pair = Pair(tmp_path, algorithm)
    pair.reach(sides[0], killed_at)
    for side in sides:
        pair.start(side)
    assert pair.events("rejoin")[:3] == [back_to] * 3
    assert pair.finish() == with_frames(algorithm)
    assert not pair.events("start-again")


def test_a_later_checkpoint_of_its_own_comes_first(tmp_path):
    pair = Pair(tmp_path, "pcpm")
    for iteration in (CHECKPOINT_EVERY + 9, LAST - 3):
        pair.reach(1, iteration)
        pair.start(1)
    assert pair.events("rejoin") == [CHECKPOINT_EVERY] * 3 + [2 * CHECKPOINT_EVERY] * 3
    assert pair.finish() == with_frames("pcpm")


@pytest.mark.parametrize("share_left", [0, 0.5])
def test_after_a_damaged_file_all_start_again(share_left, tmp_path):
    pair = Pair(tmp_path, "pcpm")
    pair.reach(0, CHECKPOINT_EVERY + 9)
    path = tmp_path / "0.checkpoints"
    os.truncate(path, int(share_left * path.stat().st_size))
    pair.start(0)
    pair.finish()
    assert pair.events("start-again")
    assert not any(host.joint_checkpoints for host in pair.hosts)


def test_shared_files_are_the_runs_own_and_can_be_discarded(tmp_path):
    (folder := tmp_path / "checkpoints").mkdir()
    (tmp_path / "scenario.toml").write_text(str(NAMES).replace("'", '"'))
    Pair(folder, "pcpm").finish()
    assert set(files_of_run(tmp_path)) > set(folder.iterdir())
    store = FolderStore(folder)
    assert [store.load(name)["bus"] for name in NAMES] == NAMES
    for name in NAMES:
        store.discard(name)
    assert not any(folder.iterdir())
