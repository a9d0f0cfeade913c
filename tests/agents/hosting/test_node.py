"""Nodes with no host and no runtime: bytes and time go in, and bytes and notices come out."""

from collections import Counter, deque

import pytest

from feederflex.agents.agent import Agent
from feederflex.agents.hosting.checkpoints import CHECKPOINT_EVERY, MemoryCheckpoints
from feederflex.agents.hosting.fault_injector import Halt
from feederflex.agents.hosting.node import Node
from feederflex.agents.hosting.notices import (
    Briefing,
    Broken,
    Fired,
    Happened,
    Report,
    Returned,
    Silence,
    Situation,
    Stepped,
)
from feederflex.agents.hosting.states import Contact, NodeState
from feederflex.agents.hosting.task import Task
from feederflex.agents.rules import Rules
from feederflex.protocol.faults import Compute, Crash, Plan
from feederflex.protocol.frames import Frame, Rejected, run_key, unseal
from feederflex.protocol.media import Media
from feederflex.scenarios.problem import build_problem
from tests.support.runs import on_tree

CHAIN = build_problem(on_tree({"1": "0", "2": "1"}))
TOKEN, LOST_AFTER_S = b"run", 1.0


class Bench:
    """A node for each bus of the chain 0 - 1 - 2, and all that they need of a host."""

    joint_checkpoints = None

    def __init__(self, iterations=8, algorithm="pcpm", situation=None, **plan):
        plan = Plan(lost_after_s=LOST_AFTER_S, **plan)
        self.rules = Rules(algorithm, max_iterations=iterations, tolerance=0, plan=plan)
        self.problem = CHAIN.with_lineage() if plan.on_lost == "bridge" else CHAIN
        self.situation = situation or Situation()
        self.now, self.media, self.store = 0.0, Media(), MemoryCheckpoints()
        self.nodes, self.starts, self.wire, self.notices = {}, Counter(), deque(), []
        self.cut = set()  # senders and receivers between which nothing arrives
        for name in self.problem.bus_index:
            self.start(name)

    def clock(self):
        return self.now

    def post(self, receiver, data, arrival):
        self.wire.append(unseal(data, run_key(TOKEN)))

    def notify(self, notice):
        self.notices.append(notice)

    def stopwatch(self, bus, briefing):
        return None

    def start(self, name):
        self.kill(name)
        bus = self.problem.buses[self.problem.bus_index[name]]
        briefing = Briefing(
            buses=(bus,),
            goal=None if bus.line else self.problem.goal,
            rules=self.rules,
            token=TOKEN,
            trace=False,
            checkpoints=True,
            incarnation=self.starts[name],
            situation=self.situation,
        )
        self.starts[name] += 1
        self.nodes[name] = Node(bus, briefing, self, self.store)

    def kill(self, name):
        if name in self.nodes:
            self.nodes.pop(name).close()

    def set_situation(self, **fields):
        for node in self.nodes.values():
            node.set_situation(Situation(**fields))

    def turn(self):
        """Deliver one frame. With none left, go on to the first deadline."""
        if self.wire:
            frame = self.wire.popleft()
            if frame.receiver in self.nodes and (frame.sender, frame.receiver) not in self.cut:
                self.nodes[frame.receiver].receive(frame)
                self.nodes[frame.receiver].work()
            return
        node = min(self.nodes.values(), key=lambda node: node.deadline)
        self.now = max(self.now, node.deadline)
        node.tick()
        node.work()

    def run_until(self, condition):
        for _ in range(50_000):
            if condition():
                return
            self.turn()
        pytest.fail("it never happened")

    def run_for(self, seconds):
        until = self.now + seconds
        self.run_until(lambda: self.now >= until)

    def reach(self, iteration):
        self.run_until(lambda: self.iteration("0") >= iteration)

    def finish(self):
        self.run_until(lambda: self.states() == {NodeState.FINISHED})
        return {name: node.report().setpoints.tobytes() for name, node in self.nodes.items()}

    def iteration(self, name):
        return self.nodes[name].report().iteration

    def states(self):
        return {node.state for node in self.nodes.values()}

    def told(self, kind):
        return [notice for notice in self.notices if isinstance(notice, kind)]


@pytest.fixture
def bench():
    made = []

    def make(*arguments, kind=Bench, **options):
        made.append(kind(*arguments, **options))
        return made[-1]

    yield make
    for each in made:
        for node in each.nodes.values():
            node.close()


def test_nodes_solve_then_report_once_and_stay_in_touch(bench):
    chain = bench()
    assert chain.states() == {NodeState.SOLVING}
    chain.finish()
    chain.run_for(3 * LOST_AFTER_S)
    assert sorted((r.bus, r.iteration) for r in chain.told(Report)) == [(n, 8) for n in "012"]
    assert not chain.told(Silence)


@pytest.mark.parametrize(
    ("situation", "state"),
    [(Situation(is_frozen=True), NodeState.HELD), (Situation(gate=None), NodeState.STANDBY)],
)
def test_a_node_that_is_not_solving_sends_only_heartbeats(situation, state, bench):
    chain = bench(situation=situation)
    chain.run_for(3 * LOST_AFTER_S)
    assert chain.states() == {state}
    assert {kind for n in chain.nodes.values() for _, kind in n.ledger.traffic.sent} == {"control"}
    assert not chain.told(Silence)
    chain.set_situation()
    assert chain.finish() == bench().finish()


def test_a_step_allows_the_substation_one_iteration(bench):
    chain = bench(situation=Situation(step=1))
    for step in (1, 2):
        chain.set_situation(step=step)
        chain.run_for(LOST_AFTER_S)
        assert chain.nodes["0"].state is NodeState.HELD
        assert chain.iteration("0") == len(chain.told(Stepped)) == step


def test_an_error_breaks_one_node_which_still_answers(bench, monkeypatch):
    chain = bench()
    chain.reach(2)
    pack = Agent.pack
    monkeypatch.setattr(
        Agent, "pack", lambda a, m, f: 1 / 0 if a._bus.name == "2" else pack(a, m, f)
    )
    chain.run_for(3 * LOST_AFTER_S)
    assert [broken.bus for broken in chain.told(Broken)] == ["2"]
    chain.set_situation()
    assert chain.nodes["2"].state is NodeState.BROKEN
    assert not chain.told(Silence)


def test_a_frame_from_a_stranger_is_rejected(bench):
    with pytest.raises(Rejected, match="not a neighbour"):
        bench().nodes["0"].receive(Frame("2", "0", 0, 1, 0, 0, 0, 0, 0, 0, b""))


@pytest.mark.parametrize("stalled_s", [0, 0.5])
def test_silence_is_told_on_time_but_for_a_stall_of_the_host(stalled_s, bench):
    chain = bench()
    chain.reach(2)
    chain.kill("2")
    chain.run_until(lambda: not chain.wire)
    chain.now += stalled_s
    for node in chain.nodes.values():
        node.excuse_silence(stalled_s)
    chain.run_until(lambda: chain.told(Silence))
    (silence,) = chain.told(Silence)
    assert (silence.bus, silence.neighbour, silence.excluded) == ("1", "2", False)
    assert silence.seconds == pytest.approx(LOST_AFTER_S + stalled_s)


def test_a_loss_and_a_return_each_begin_an_epoch(bench):
    chain = bench(on_lost="exclude", rejoin=True)
    chain.reach(2)
    chain.kill("2")
    chain.finish()
    assert [(node.epoch, node.report().lost) for node in chain.nodes.values()] == [
        (1, []),
        (1, ["2"]),
    ]
    chain.start("2")
    chain.run_until(lambda: chain.told(Returned))
    assert chain.nodes["1"].state is NodeState.SOLVING
    chain.finish()
    assert [(node.epoch, node.report().lost) for node in chain.nodes.values()] == [(2, [])] * 3


def test_a_restart_goes_on_from_the_checkpoint_to_the_same_result(bench):
    chain = bench(CHECKPOINT_EVERY + 8)
    chain.reach(CHECKPOINT_EVERY + 4)
    chain.start("1")
    assert [(h.event, h.iteration) for h in chain.told(Happened)] == [("rejoin", CHECKPOINT_EVERY)]
    assert chain.finish() == bench(CHECKPOINT_EVERY + 8).finish()
    assert {node.epoch for node in chain.nodes.values()} == {0}


def test_a_planned_crash_halts_at_its_time(bench):
    crash = Crash(kind="crash", bus="1", at_s=0.033)
    chain = bench(situation=Situation(is_frozen=True), faults=(crash,))
    with pytest.raises(Halt):
        chain.run_for(1)
    assert [(fired.bus, fired.seconds) for fired in chain.told(Fired)] == [("1", 0.033)]


def test_a_bus_that_is_cut_off_keeps_silent_to_its_children(bench):
    chain = bench(on_lost="bridge")
    chain.finish()
    middle = chain.nodes["1"]
    chain.cut = {("0", "1"), ("1", "0")}
    chain.run_for(0.7 * LOST_AFTER_S)
    assert middle._membership.contact is Contact.CUT_OFF
    sent = middle.ledger.traffic.sent["2", "control"]
    before = sent.messages
    chain.run_for(0.15 * LOST_AFTER_S)
    assert sent.messages == before
    chain.cut = set()
    chain.run_until(lambda: sent.messages > before)
    assert middle._membership.contact is Contact.IN_TOUCH


class BusyBench(Bench):
    """As on a busy machine, each event takes longer than any agent means to wait."""

    def turn(self):
        self.now += 0.005
        for node in self.nodes.values():
            if self.now >= node.deadline:
                node.tick()
            node.work()
        for _ in range(len(self.wire)):
            super().turn()


@pytest.mark.parametrize("computing_ms", [0, 1])
@pytest.mark.parametrize(
    "options",
    [{"algorithm": "async"}, {"delivery": "best-effort", "deadline_ms": 1}],
    ids=["async", "best-effort"],
)
def test_neither_a_stand_in_nor_its_host_starves(options, computing_ms, bench, monkeypatch):
    faults = (Compute(kind="compute", ms=computing_ms),) if computing_ms else ()
    chain = bench(10_000, kind=BusyBench, on_lost="bridge", faults=faults, **options)
    chain.reach(2)
    chain.kill("1")
    chain.run_until(lambda: chain.told(Silence))
    iterations, step = Counter(), Task.step

    def count(task, now):
        before = task.agent.latest
        step(task, now)
        iterations[task.name] += task.agent.latest is not before

    monkeypatch.setattr(Task, "step", count)
    chain.run_until(lambda: max(iterations.values(), default=0) >= 60)
    assert min(iterations["0"], iterations["1"]) >= 20
