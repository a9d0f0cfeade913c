"""`--curve`, against runs that stop at each iteration; and `--trace values`."""

import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

import feederflex
from feederflex.scenarios.format.writer import write_scenario
from tests.support import ROOT
from tests.support.feeder_with_every_device import command, with_feeder
from tests.support.live_page import waited_for
from tests.support.runs import FORK, assert_same_answer, chance, crash, exactly, simulate
from tests.support.small_feeders import COMMAND, TIMEOUT_S, VILLAGE

FRANK_WOLFE = f"{ROOT}/examples/frank_wolfe.py:FrankWolfe"
DELAY = {"kind": "delay", "ms": 10}


@pytest.mark.parametrize(
    ("algorithm", "flow", "hops"),
    [
        ("pcpm", "linear", 2),
        ("pcpm-split", "linear", 2),
        ("admm", "ac", 4),
        (FRANK_WOLFE, "linear", 4),
    ],
)
def test_each_row_is_what_a_run_that_stopped_there_would_give(algorithm, flow, hops):
    scenario = with_feeder(VILLAGE, power_flow=flow)
    best_kw = feederflex.central(scenario).device_width_kw
    curve = simulate(scenario, DELAY, algorithm=algorithm, curve=True, **exactly(30)).curve
    assert curve["iteration"].tolist() == list(range(1, 31))
    assert curve["rounds"].tolist() == list(range(hops, 31 * hops, hops))
    for k in (1, 7, 23):
        stopped = simulate(scenario, DELAY, algorithm=algorithm, **exactly(k))
        assert curve["gap"][k - 1] == pytest.approx(1 - stopped.device_width_kw / best_kw, abs=1e-6)
        assert curve["voltage_breach_pu"][k - 1] == pytest.approx(
            stopped.summary["voltage_breach_pu"], abs=1e-7
        )
        assert curve["bytes"][k - 1] <= stopped.summary["bytes"]
    assert (curve["device_breach_kw"].max() > 0.01) == (algorithm == "pcpm-split")
    assert curve["seconds"][-1] - curve["seconds"][9] == pytest.approx(20 * hops * 0.01, rel=0.01)


@pytest.mark.parametrize("algorithm", ["admm", "async"])
def test_a_curve_changes_nothing(algorithm):
    faults = DELAY, chance("drop", 0.1), crash("farm", 6, 0.1)
    plain, curved = (
        simulate(VILLAGE, *faults, algorithm=algorithm, curve=on) for on in (False, True)
    )
    assert_same_answer(curved, plain)
    assert all(
        plain.summary[key] == curved.summary[key] for key in ("messages", "bytes", "virtual_s")
    )
    assert curved.curve["iteration"].tolist() == list(range(1, plain.iterations + 1))
    assert abs(curved.curve["gap"][-1]) < 2e-3
    assert np.isnan(curved.curve["rounds"]).all() == (algorithm == "async")


def test_the_cost_to_an_accuracy_is_where_the_gap_last_comes_within_it():
    result = simulate(VILLAGE, DELAY, curve=True)
    curve, costs = result.curve, result.summary["cost_to"]
    for name, gap in (("1%", 0.01), ("0.1%", 0.001)):
        is_off = curve["safe_gap"] > gap
        row = np.flatnonzero(is_off)[-1] + 1
        assert costs[name] == {
            "iterations": row + 1,
            "bytes": curve["bytes"][row],
            "seconds": curve["seconds"][row],
        }
    assert simulate(VILLAGE, curve=True, **exactly(3)).summary["cost_to"] == {
        "1%": None,
        "0.1%": None,
    }


@pytest.mark.parametrize("flow", ["linear", "ac"])
def test_the_safe_gap_is_that_of_the_band_that_the_agents_cut_from_the_same_iterate(flow):
    scenario = feederflex.load("synthetic:10", {"feeder.power_flow": flow})
    best_kw = feederflex.central(scenario).device_width_kw
    result = simulate(scenario, algorithm="admm", curve=True, **exactly(40))
    curve, checks = result.curve, result.convergence
    safe_kw = np.nan_to_num(checks["safe_width_kw"])
    is_new = np.diff(safe_kw, prepend=0) > 0
    rows = checks["iteration"][is_new] - 1
    assert curve["voltage_breach_pu"][rows].max() > 1e-4
    assert curve["safe_gap"][rows] == pytest.approx(1 - safe_kw[is_new] / best_kw, abs=2e-3)
    assert curve["gap"].min() < -0.01 < -1e-3 < curve["safe_gap"].min()


def test_a_cost_counts_the_safe_band_though_the_iterates_still_breach_a_limit():
    options = {"algorithm": "admm", "param": {"relaxation": 1.0}, "curve": True}
    proved = simulate("synthetic:5", DELAY, **options)
    assert proved.status == "converged"
    assert proved.curve["voltage_breach_pu"][-1] > 1e-4
    rough, close = (cost["iterations"] for cost in proved.summary["cost_to"].values())
    assert rough < close <= proved.iterations

    early = simulate("synthetic:5", DELAY, anytime=True, max_iterations=20, **options)
    assert early.status == "safe"
    assert 1 - early.geomean_width_kw / proved.geomean_width_kw > 0.001
    assert early.summary["cost_to"]["0.1%"] is None


def test_a_lost_bus_is_at_its_fallback():
    plan = {"on_lost": "bridge", "lost_after_s": 1}
    result = simulate(FORK, crash("2", 4), plan=plan, algorithm="admm", curve=True)
    best_kw = feederflex.central(FORK).device_width_kw
    assert result.curve["gap"][-1] == pytest.approx(1 - result.device_width_kw / best_kw, abs=1e-3)
    assert result.curve["iteration"][-1] == result.iterations


@pytest.mark.slow
def test_real_processes_give_the_same_curve_across_an_interruption():
    write_scenario(VILLAGE, Path())
    Path("slow.toml").write_text('faults = [{kind = "delay", ms = 5}]')
    options = "--curve", "--faults", "slow.toml", "--tolerance", "0", "--max-iterations", "200"
    with subprocess.Popen([*COMMAND, "run", "scenario.toml", *options, "--out", "run"]) as process:
        waited_for(lambda: len(list(Path("run/checkpoints").glob("*.checkpoint"))) == 4)
        process.send_signal(signal.SIGINT)
        assert process.wait(TIMEOUT_S) == 130
    found, calm = (
        feederflex.resume("run").curve,
        simulate(VILLAGE, curve=True, **exactly(200)).curve,
    )
    assert found["iteration"].tolist() == calm["iteration"].tolist()
    np.testing.assert_allclose(found["gap"], calm["gap"], atol=1e-9)


@pytest.mark.parametrize("encoding", ["float64", "lazy8"])
def test_traced_values_are_those_that_the_neighbour_reads(encoding):
    options = {"algorithm": "admm", "encoding": encoding, "record": "parent_y,step_scale"}
    result = feederflex.run(VILLAGE, runtime="sim", trace="values", **options)
    sent = list(feederflex.read_messages(result))
    assert len(sent) == result.summary["messages"]
    heard = [m.fields["y"] for m in sent if (m.receiver, m.kind) == ("farm", "iteration")]
    held = result.recorded["parent_y"]["farm"].copy()
    held[:, :2] /= result.recorded["step_scale"]["farm"][:, None, None]  # to true prices
    np.testing.assert_allclose(heard, held, rtol=1e-14)


def test_trace_takes_the_word_values_and_no_other():
    write_scenario(VILLAGE, Path())
    for out, words in (
        ("a", ["--trace", "scenario.toml"]),
        ("b", ["--trace", "values", "scenario.toml"]),
    ):
        assert (
            command(
                "run", *words, "--runtime", "sim", "--algorithm", "admm", "--out", out
            ).returncode
            == 0
        )
    assert next(feederflex.read_messages("b")).kind == "setup"
    with pytest.raises(feederflex.InputError, match="--trace values"):
        feederflex.read_messages("a")


def test_one_entry_puts_noise_of_its_own_on_every_bus():
    noise = {"faults": [{"kind": "noise", "scale": 0.01}]}
    runs = [
        feederflex.run(VILLAGE, runtime="sim", trace="values", faults=f, **exactly(1))
        for f in (None, noise)
    ]
    calm, noisy = (
        {
            m.sender: m.fields["P_Q_v"][0]
            for m in feederflex.read_messages(run)
            if "P_Q_v" in m.fields
        }
        for run in runs
    )
    shares = {bus: noisy[bus][0, 2] / calm[bus][0, 2] for bus in calm}
    assert len(set(shares.values()) - {1.0}) == 3


def test_the_last_lines_say_which_faults_fired():
    write_scenario(VILLAGE, Path())
    Path("plan.toml").write_text(
        'faults = [{kind = "drop", probability = 0.2}, {kind = "drop", probability = 0},'
        '{kind = "crash", bus = "farm", at_iteration = 3},'
        '{kind = "delay", ms = 1, from_iteration = 99},'
        '{kind = "pause", bus = "farm", at_iteration = 9, seconds = 1}]'
    )
    done = command("run", "scenario.toml", "--runtime", "sim", "--faults", "plan.toml")
    assert (
        "Fired      faults 1 (drop), 3 (crash)\nNot fired  faults 2 (drop), 4 (delay), 5 (pause)"
        in done.stdout
    )
    assert (done.returncode, "Solved by" in done.stdout) == (5, False)
