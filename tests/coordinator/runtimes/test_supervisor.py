"""The supervisor with no driver: notices go in, and incidents and an ending come out."""

import pytest

from feederflex.agents.hosting.notices import Advanced, Broken, Ledger, Report, Returned, Silence
from feederflex.agents.rules import Rules
from feederflex.coordinator.results.events import Incident
from feederflex.coordinator.results.folder import RunFolder
from feederflex.coordinator.runtimes.failure_detector import MOST_UPSETS
from feederflex.coordinator.runtimes.supervisor import Supervisor
from feederflex.protocol.faults import Plan
from feederflex.scenarios.problem import build_problem
from tests.support.runs import on_tree

CHAIN = build_problem(on_tree({"1": "0", "2": "1"}))


@pytest.fixture
def told():
    return []


@pytest.fixture
def supervise(tmp_path, told):
    with RunFolder.new(tmp_path / "run", "chain", force=False) as folder:
        folder.checkpoints.mkdir(exist_ok=True)
        folder.log("0").parent.mkdir(exist_ok=True)

        def supervise(on_lost="fail"):
            rules = Rules(plan=Plan(on_lost=on_lost, lost_after_s=1.0))
            return Supervisor(CHAIN, rules, False, folder, told.append)

        yield supervise


def verdict(bus, epoch=0, lost=()):
    return Report(bus, epoch, "converged", 9, None, None, list(lost), Ledger(), 1.0)


def silence(bus, neighbour, excluded=False, silent_s=1.0):
    return Silence(bus, neighbour, excluded, silent_s, iteration=3, seconds=1.0)


def incidents(told):
    return [(event.event, event.details["bus"]) for event in told if isinstance(event, Incident)]


def test_the_answer_is_one_epochs_verdicts_from_all_who_are_not_lost(supervise):
    supervisor = supervise("exclude")
    for report in (verdict("2"), verdict("1"), verdict("0", epoch=1)):
        supervisor.hear(report)
    assert supervisor.ending is None
    supervisor.hear(verdict("1", epoch=1, lost=["2"]))
    assert supervisor.ending == "verdict"
    assert (set(supervisor.answer), supervisor.lost) == ({"0", "1"}, ["2"])


def test_a_silence_that_no_node_can_mend_ends_the_run_once(supervise, told):
    supervisor = supervise()
    supervisor.hear(silence("1", "2"))
    supervisor.hear(silence("0", "1"))
    assert supervisor.ending == "failed"
    assert supervisor.reason.startswith("bus 1 was waiting for bus 2")
    assert incidents(told) == [("lost", "2")]


def test_an_orphan_waits_for_its_ancestors_to_give_its_parent_up(supervise):
    supervisor = supervise("bridge")
    supervisor.hear(silence("2", "1", silent_s=3.9))
    assert supervisor.ending is None
    supervisor.hear(silence("2", "1", silent_s=4.0))
    assert "no bus above it was left to bridge it" in supervisor.reason


def test_an_excluded_subtree_has_no_say_until_it_returns(supervise, told):
    supervisor, error = supervise("exclude"), Broken("2", False, "oops", "details", 3, 1.0)
    for notice in (silence("0", "1", excluded=True), silence("1", "0", silent_s=99), error):
        supervisor.hear(notice)
    assert (supervisor.ending, supervisor.lost) == (None, ["1", "2"])
    supervisor.hear(Returned("0", "1", 3, 2.0))
    supervisor.hear(error)
    assert supervisor.ending == "failed"
    assert incidents(told) == [("excluded", "1"), ("returned", "1"), ("error", "2")]


def test_endless_returns_end_a_run_unless_it_gets_further(supervise):
    supervisor, returned = supervise("exclude"), Returned("1", "2", 3, 2.0)
    for iteration in (5, 10):
        supervisor.hear(Advanced(iteration))
        for _ in range(MOST_UPSETS - 1):
            supervisor.hear(returned)
    assert supervisor.ending is None
    supervisor.hear(returned)
    assert "no time to work" in supervisor.reason


def test_only_an_interruption_passes_diverted_endings(supervise):
    supervisor, diverted = supervise(), []
    supervisor.divert_endings(lambda ending, reason: diverted.append(ending))
    supervisor.hear(silence("1", "2"))
    assert (supervisor.ending, diverted) == (None, ["failed"])
    supervisor.end("interrupted")
    assert supervisor.ending == "interrupted"


def test_a_resumed_supervisor_briefs_the_next_incarnation_of_the_same_run(supervise):
    supervisor = supervise()
    first = supervisor.briefing(CHAIN.buses, checkpoints=True, timed=False)
    supervisor.save_history(2.5)
    resumed = supervise()
    second = resumed.briefing(CHAIN.buses[1:], checkpoints=True, timed=False)
    assert (first.incarnation, second.incarnation, resumed.began_s) == (0, 1, 2.5)
    assert (second.token, second.goal) == (first.token, None)
