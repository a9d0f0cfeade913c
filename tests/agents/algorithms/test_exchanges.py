"""An algorithm that makes several exchanges in an iteration gets all that any other does."""

import pytest

import feederflex
from feederflex.coordinator.experiments.combinations import check_design
from feederflex.coordinator.experiments.files import read_design
from feederflex.protocol.messages import ENCODINGS
from tests.agents.algorithms.test_optimum import assert_optimal
from tests.support import inner_solve
from tests.support.runs import FORK, assert_same_answer, chance, crash, exactly, simulate, total
from tests.support.small_feeders import VILLAGE, saved

INNER_SOLVE, ROLL, FALSE_SWEEP, LONG_ROLL = (
    f"{inner_solve.__file__}:{name}" for name in ("InnerSolve", "Roll", "FalseSweep", "LongRoll")
)
BEST_EFFORT = {"delivery": "best-effort"}


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_an_inner_solve_reaches_the_optimum(encoding, tmp_path):
    result = assert_optimal(VILLAGE, tmp_path, algorithm=INNER_SOLVE, encoding=encoding)
    assert result.buses["v_up_pu"].max() == pytest.approx(VILLAGE.feeder.v_max_pu, abs=1e-4)


def test_it_reaches_the_optimum_on_stale_values(tmp_path):
    faults = BEST_EFFORT | {"faults": [chance("drop", 0.05)]}
    result = assert_optimal(VILLAGE, tmp_path, algorithm=INNER_SOLVE, faults=faults)
    assert total(result, "dropped", "iteration") > 0


def test_every_exchange_is_counted():
    lines, ways, exchanges = 4, 2, 6
    result = simulate(FORK, algorithm=INNER_SOLVE, **exactly(7))
    assert total(result, "messages", "iteration") == 7 * exchanges * ways * lines


def test_an_experiment_counts_the_rounds_of_every_exchange(tmp_path):
    file = tmp_path / "study.toml"
    scenario = saved(FORK, tmp_path / "in")
    file.write_text(f"[run]\nscenario = '{scenario}'\nalgorithm = '{INNER_SOLVE}'\n")
    (combination,) = check_design(read_design(file)).combinations
    assert combination.rounds_per_iteration == 36  # six sweeps, three lines up and three down


@pytest.mark.parametrize(("runtime", "crash_at"), [("sim", 67), ("processes", 8)])
def test_noise_loss_and_a_crash_give_what_noise_alone_does(runtime, crash_at, tmp_path):
    options = {"algorithm": INNER_SOLVE, "encoding": "delta8", **exactly(crash_at + 3)}
    noise = {"kind": "noise", "bus": "1", "scale": 0.01}
    faults = {"faults": [noise, chance("drop", 0.01), crash("1", crash_at, 0)]}
    result = feederflex.run(FORK, out=tmp_path, runtime=runtime, faults=faults, **options)
    assert result.agents["restarts"].sum() == 1
    assert_same_answer(result, simulate(FORK, noise, **options))


@pytest.mark.parametrize("plan", [{}, BEST_EFFORT], ids=["reliable", "best-effort"])
def test_no_message_strays_into_another_exchange(plan):
    faults = [chance(kind, 0.1) for kind in ("drop", "reorder", "duplicate")]
    faults += [{"kind": "noise", "bus": "2", "scale": 0.5}, crash("1", 70, 0.1), crash("3", 2, 0.1)]
    result = simulate(FORK, *faults, plan=plan, algorithm=ROLL, **exactly(80))
    assert (result.status, result.iterations) == ("not-converged", 80), result.reason


def test_a_restart_replays_more_messages_than_a_link_holds_early():
    faults = chance("drop", 0.02, from_iteration=30), crash("3", 30, 0.1)
    result = simulate(FORK, *faults, algorithm=LONG_ROLL, **exactly(31))
    assert (result.status, result.iterations) == ("not-converged", 31), result.reason


@pytest.mark.parametrize("algorithm", [ROLL, FALSE_SWEEP], ids=["lock-step", "false sweep"])
def test_all_hear_an_early_verdict(algorithm):
    result = simulate(FORK, algorithm=algorithm, tolerance=0.5, max_iterations=200)
    assert result.status == "converged", result.reason
    assert result.iterations < 200


@pytest.mark.parametrize("declared", ["0", "2.0", "True", "'2'"])
def test_a_count_that_is_none_is_bad_input(declared, tmp_path):
    source = "from tests.support.inner_solve import Roll\nclass Mine(Roll): exchanges = "
    (tmp_path / "mine.py").write_text(source + declared)
    with pytest.raises(feederflex.InputError, match="exchanges must be a whole number"):
        simulate(FORK, algorithm=f"{tmp_path / 'mine.py'}:Mine")
