"""Deployed agents as real processes, against the same run in virtual time."""

import shutil
import signal
import time

import pytest

import feederflex
from feederflex.agents.hosting.checkpoints import CHECKPOINT_EVERY
from feederflex.agents.hosting.notices import Fired, Report
from feederflex.agents.processes.journal import Started
from tests.support.deployment import CHAIN, COLLECTOR, Bench, entries_of
from tests.support.runs import (
    FORK,
    METHODS,
    assert_same_answer,
    chance,
    events,
    exactly,
    method_name,
    partition,
    simulate,
    total,
)
from tests.support.small_feeders import VILLAGE, feederflex_command, wait_until, with_feeder

HELD_AT, LAST = CHECKPOINT_EVERY + 10, CHECKPOINT_EVERY + 30
HOLD = {"faults": [partition(["1", "2"], HELD_AT, seconds=2)]}


def test_agents_started_in_any_order_leave_an_ordinary_run_folder(tmp_path):
    calm = simulate(VILLAGE, algorithm="admm")
    buses = ["farm", "grid", "school", "square"]
    with Bench(tmp_path, VILLAGE, faults={"lost_after_s": 2}) as bench:
        home = bench.hide(COLLECTOR)
        bench.start(*buses[:3])
        bench.start(COLLECTOR, folder=home)
        for bus in buses[:3]:
            bench.wait_for(bus, "listening")
        time.sleep(2.2)  # longer than a neighbour may be silent once it has been heard
        bench.start("square")
        assert bench.exit_codes(COLLECTOR, *buses) == [0] * 5
        result = bench.result(home)
        assert "Flexibility band" in bench.output(COLLECTOR)
    assert_same_answer(result, calm)
    assert total(result, "bytes", "iteration") == total(calm, "bytes", "iteration")
    assert result.convergence["iteration"].tolist() == calm.convergence["iteration"].tolist()
    assert result.summary["solve_s"] < result.summary["wall_s"] - 2
    assert sorted(result.agents["pid"]) == sorted(bench.processes[bus].pid for bus in buses)
    assert feederflex.verify(result.folder, central=False).passed
    assert len(feederflex.dispatch(result.folder, result.p_low_kw)["p_kw"]) == 6 * 7


@pytest.mark.slow
def test_the_solve_needs_no_collector_and_its_result_can_be_fetched_later(tmp_path):
    with Bench(tmp_path, linger_s=0.2) as bench:
        bench.start(*"012")
        assert bench.exit_codes(*"012") == [0, 0, 0]
        assert "did not answer" in bench.output("1")
        # Two folders lie beside the collector's. The third's agent is run again.
        home = bench.hide("2")
        (home / "agent.toml").write_text(
            (home / "agent.toml").read_text().replace("linger_s = 0.2", "linger_s = 60")
        )
        bench.start(COLLECTOR)
        bench.start("2", folder=home)
        assert bench.exit_codes("2", COLLECTOR) == [0, 0]
        assert len(entries_of(home, Started)) == 1
        result = bench.result()
        assert_same_answer(result, simulate(CHAIN, algorithm="admm"))
        written = (result.folder / "summary.json").stat().st_mtime_ns
        assert feederflex.agent(bench.folder(COLLECTOR)).status == "converged"
        assert (result.folder / "summary.json").stat().st_mtime_ns == written


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=method_name)
def test_agents_and_the_collector_survive_a_restart(method, tmp_path):
    options = exactly(LAST) | method
    with Bench(tmp_path, faults=HOLD, **options) as bench:
        home = bench.hide(COLLECTOR)
        bench.start(COLLECTOR, folder=home)
        bench.wait_for(COLLECTOR, "listening")
        bench.start(*"012")
        bench.wait_for_entry("1", Fired)
        bench.kill("1")
        bench.processes["0"].send_signal(signal.SIGTERM)
        bench.wait_for(COLLECTOR, "partition")
        bench.kill(COLLECTOR)
        assert bench.exit_codes("0") == [130]
        bench.start(*"01")
        bench.start(COLLECTOR, folder=home)
        assert bench.exit_codes(*"012", COLLECTOR) == [4] * 4
        result = bench.result(home)
    assert_same_answer(result, simulate(CHAIN, **options))
    assert result.agents["restarts"].tolist() == [1, 1, 0]
    assert {event["checkpoint"] for event in events(result, "rejoin")} == {CHECKPOINT_EVERY}
    assert len(events(result, "partition")) == 1


def test_an_agent_whose_neighbour_never_starts_gives_up(tmp_path):
    with Bench(tmp_path, wait_s=0.3, linger_s=0, faults={"lost_after_s": 0.2}) as bench:
        address = bench.config("1").listen
        bench.start("2")
        assert bench.exit_codes("2") == [5]
        assert f"bus 1, at {address}, was silent" in bench.output("2")
        assert feederflex.agent(bench.folder("2")).status == "failed"


def test_a_collector_that_heard_nothing_says_so_and_can_try_again(tmp_path):
    with Bench(tmp_path, wait_s=0.1, faults={"lost_after_s": 0.05}) as bench:
        for _ in range(2):
            result = feederflex.agent(bench.folder(COLLECTOR))
            assert result.status == "failed"
            assert "no result came from buses 0, 1, 2" in result.reason


@pytest.mark.slow
def test_a_neighbour_lost_for_good_fails_the_run(tmp_path):
    with Bench(tmp_path, faults=HOLD | {"lost_after_s": 4}, **exactly(LAST)) as bench:
        bench.start(COLLECTOR, *"012")
        bench.wait_for_entry("2", Fired)
        bench.kill("2")
        assert bench.exit_codes(COLLECTOR, *"01") == [5, 5, 5]
        assert "bus 1 was waiting for bus 2" in bench.result().reason


@pytest.mark.slow
@pytest.mark.parametrize(("link", "lost"), [("12", ["2", "3"]), ("01", ["1", "2", "3", "4"])])
def test_an_excluded_subtree_leaves_a_degraded_result(link, lost, tmp_path):
    plan = {"on_lost": "exclude", "lost_after_s": 3, "faults": [partition(link, 2)]}
    with Bench(tmp_path, FORK, linger_s=0, faults=plan) as bench:
        bench.start(*"01234")
        assert bench.exit_codes(*"01234") == [5 * (bus in lost) for bus in "01234"]
        bench.start(COLLECTOR)
        result = bench.result()
        assert (result.status, result.summary["lost"]) == ("degraded", lost)
        assert feederflex.verify(result.folder).passed


@pytest.mark.slow
def test_an_infeasible_feeder_is_everyones_exit_code(tmp_path):
    with Bench(tmp_path, with_feeder(CHAIN, v_min_pu=1.04)) as bench:
        bench.start(COLLECTOR, *"012")
        assert bench.exit_codes(COLLECTOR, *"012") == [3] * 4


@pytest.mark.slow
def test_faulty_links_change_nothing_and_agents_still_leave(tmp_path):
    faults = [chance(kind, 0.1) for kind in ("drop", "duplicate", "reorder", "corrupt")]
    faults.append({"kind": "delay", "ms": 30})
    with Bench(tmp_path, linger_s=0, faults={"faults": faults, "lost_after_s": 600}) as bench:
        bench.start(*"012")
        assert bench.exit_codes(*"012") == [0, 0, 0]
        result = feederflex.agent(bench.folder(COLLECTOR))
    assert_same_answer(result, simulate(CHAIN, algorithm="admm"))
    assert total(result, "dropped") > 0
    assert feederflex.report(result.folder).exists()


@pytest.mark.slow
def test_an_agent_that_lost_its_state_makes_all_begin_again(tmp_path):
    with Bench(tmp_path, faults=HOLD, algorithm="pcpm", **exactly(2 * LAST)) as bench:
        bench.start(COLLECTOR, *"012")
        bench.wait_for_entry("2", Fired)
        bench.kill("2")
        shutil.rmtree(bench.folder("2") / "state")
        bench.start("2")
        assert bench.exit_codes(COLLECTOR, *"012") == [4] * 4
        result = bench.result()
    assert events(result, "start-again")
    assert result.geomean_width_kw == pytest.approx(simulate(CHAIN).geomean_width_kw, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=method_name)
def test_an_agent_killed_after_its_verdict_gives_the_same_one_again(method, tmp_path):
    slow_end = {"faults": [{"kind": "delay", "ms": 700, "from_iteration": 3}], "lost_after_s": 8}
    options = exactly(3) | method
    with Bench(tmp_path, linger_s=0, faults=slow_end, **options) as bench:
        bench.start(*"012")
        wait_until((bench.folder("1") / "state" / "1.checkpoint").exists)
        bench.kill("1")
        bench.start("1")
        assert bench.exit_codes(*"012") == [4] * 3
        assert len(entries_of(bench.folder("1"), Started)) == 2
        assert len({r.setpoints.tobytes() for r in entries_of(bench.folder("1"), Report)}) == 1
        result = feederflex.agent(bench.folder(COLLECTOR))
    assert_same_answer(result, simulate(CHAIN, **options))


@pytest.mark.slow
def test_best_effort_delivery_ends_with_a_result_that_is_checked_centrally(tmp_path):
    plan = {"delivery": "best-effort", "deadline_ms": 20, "faults": [chance("drop", 0.05)]}
    with Bench(tmp_path, faults=plan) as bench:
        bench.start(COLLECTOR, *"012")
        assert bench.exit_codes(COLLECTOR, *"012") == [0] * 4
        assert bench.result().reason.startswith("checked centrally")


@pytest.mark.slow
def test_a_plug_in_travels_with_each_folder(tmp_path):
    source = tmp_path / "mine.py"
    source.write_text(
        "from feederflex.agents.algorithms.admm.method import Admm\n\nclass Mine(Admm):\n    pass\n"
    )
    with Bench(tmp_path / "out", algorithm=f"{source}:Mine") as bench:
        source.unlink()
        bench.start(COLLECTOR, *"012")
        assert bench.exit_codes(COLLECTOR, *"012") == [0] * 4
        assert_same_answer(bench.result(), simulate(CHAIN, algorithm="admm"))
        with (bench.folder("1") / "mine.py").open("a") as file:
            file.write("# changed\n")
        refused = feederflex_command("agent", bench.folder("1"))
        assert refused.returncode == 2
        assert "has changed" in refused.stderr
