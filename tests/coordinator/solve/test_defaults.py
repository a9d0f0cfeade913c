"""With no options, a run gives a band that holds on the real feeder."""

import json
import os
from dataclasses import replace

import numpy as np
import pytest

import feederflex
from feederflex.coordinator.report.text import describe
from feederflex.coordinator.runtimes.placement import default_processes
from feederflex.coordinator.settings.plans import load_plan
from feederflex.scenarios.problem import build_problem
from tests.support.independent_physics import misses, power_flow
from tests.support.runs import FORK, exactly, simulate
from tests.support.small_feeders import feederflex_command

LINEAR = "feeder.power_flow=linear"


def rated_line(source_pu, ratio=1.0, **objective):
    """A store that could push far more through its line than the line's 100 kVA, either way."""
    lines = [
        {"from": "grid", "to": "mid", "r_ohm": 0.02, "x_ohm": 0.03},
        {"from": "mid", "to": "end", "r_ohm": 0.03, "x_ohm": 0.01, "ratio": ratio},
    ]
    lines[1]["rating_kva"] = 100
    feeder = {"substation": "grid", "base_kv": 0.4, "v_substation_pu": source_pu, "lines": lines}
    return {
        "slot_minutes": 60,
        "profiles": {"slot": [0, 1], "dark": [0, 0]},
        "feeder": feeder | {"v_min_pu": 0.8, "v_max_pu": 1.2},
        "batteries": [{"id": "store", "bus": "end", "rating_kva": 300, "capacity_kwh": 6000}],
        "objective": objective,
    }


def test_a_scenario_has_ac_flow_and_admm_unless_it_asks_for_the_papers_model():
    by_default, papers = simulate(rated_line(1.0)), simulate(rated_line(1.0), set=LINEAR)
    assert (by_default.scenario.feeder.power_flow, by_default.summary["algorithm"]) == (
        "ac",
        "admm",
    )
    assert papers.summary["algorithm"] == "pcpm"
    assert feederflex.load(feederflex.new("mine")).feeder.power_flow == "ac"
    for name in ("ieee37", "ieee37-tight", "ieee37-cloudy", "synthetic:5"):
        assert feederflex.load(name).feeder.power_flow == "linear"


def test_a_day_plans_under_ac_flow_unless_set_says_otherwise():
    true = feederflex.operate(FORK, runtime="sim", requests="upper", out="true")
    assert true.operation["missed_kw"].max() <= 0.1
    papers = feederflex.operate(FORK, set=LINEAR, runtime="sim", requests="upper", out="papers")
    assert papers.operation["missed_kw"].max() > 0.1
    assert feederflex.rerun("papers", "again").identical


def test_an_experiments_days_do_likewise():
    run = {"scenario": FORK, "runtime": "sim", "requests": "upper"}
    cases = [
        {"label": "plain", "tolerance": 0.001},
        {"label": "papers", "set.feeder.power_flow": "linear"},
    ]
    found = feederflex.experiment({"run": run, "cases": cases}, "out", jobs=1)
    runs = [feederflex.read_run(found.folder / name) for name in found.results["run_dir"]]
    assert [run.scenario.feeder.power_flow for run in runs] == ["ac", "linear"]


def test_reserve_is_measured_from_the_uncontrolled_power():
    noon = [{"id": "noon", "direction": "up", "start": "12:00", "end": "13:00"}]
    changes = {"objective.utility": "reserve", "objective.products": noon}
    by_default = feederflex.central("ieee37", set=changes, out="default")
    assert by_default.envelope["p_schedule_kw"] == pytest.approx(by_default.p_baseline_kw, abs=0.01)
    chosen = feederflex.central("ieee37", set=changes | {"objective.baseline": "chosen"}, out="c")
    assert chosen.summary["revenue"] > 2 * by_default.summary["revenue"]
    # A copy of a scenario that sells nothing must not fix the baseline of one that will.
    copy = feederflex.load(feederflex.new("mine"), changes)
    assert copy.objective.baseline_in_force == "uncontrolled"


@pytest.mark.parametrize(("source_pu", "ratio"), [(0.94, 1.0), (1.08, 1.0), (1.0, 1.05), (1, 0.95)])
def test_a_rating_is_a_current_and_all_of_it_can_be_used(source_pu, ratio):
    result = feederflex.run(rated_line(source_pu, ratio), runtime="sim", out="run")
    assert result.status == "converged"
    misses(result).assert_within_accuracy()
    edges = [np.array([[result.devices[f"{n}_{side}_{unit}"] for side in ("up", "low")]])
             for n, unit in (("p", "kw"), ("q", "kvar"))]  # fmt: skip
    _, _, (_, (_, loading)) = power_flow(result.scenario, ["store"], *edges)
    assert loading == pytest.approx(100, rel=3e-3)


def test_vars_elsewhere_raise_the_voltage_so_that_a_rated_line_carries_more():
    alone = rated_line(0.94, ordering="active", loss_weight=0.001)
    helped = alone | {"pv": [{"id": "vars", "bus": "mid", "rating_kva": 200, "profile": "dark"}]}
    best = feederflex.central(helped, out="best").device_width_kw
    assert best > 1.02 * feederflex.central(alone, out="alone").device_width_kw
    assert simulate(helped).device_width_kw == pytest.approx(best, rel=1e-3)


def test_a_rating_may_limit_power_instead():
    result = simulate(rated_line(0.94), set="feeder.rating_basis=power")
    assert np.hypot(result.devices["p_up_kw"], result.devices["q_up_kvar"]) == pytest.approx(
        100, 3e-3
    )


def test_a_linear_runs_breaches_lead_its_result_and_are_repeated(tmp_path):
    result = feederflex.run(rated_line(1.0), set=LINEAR, runtime="sim", out="run")
    (breach,) = json.loads((tmp_path / "run/summary.json").read_text())["ac_breaches"]
    assert "overloads line mid-end" in breach
    assert breach in result.summary["warnings"]
    assert breach in describe(result).split("\n\n")[0]
    verified = feederflex.verify("run", central=False)
    assert (verified.passed, verified.warnings.count(breach)) == (True, 1)
    assert result.summary["ac"] == verified.ac_figures
    (tmp_path / "request.csv").write_text("slot,p_kw\n0,0\n")
    assert breach in feederflex_command("dispatch", "run", "request.csv", "--out", "x.csv").stderr


def test_verify_finds_a_breach_that_was_edited_out(tmp_path):
    summary = feederflex.run(rated_line(1.0), set=LINEAR, runtime="sim", out="run").summary
    (tmp_path / "run/summary.json").write_text(json.dumps(summary | {"ac_breaches": []}))
    (fault,) = feederflex.verify("run", central=False).faults
    assert "ac_breaches" in fault


def test_a_large_feeder_has_a_process_for_each_core():
    assert default_processes(build_problem(feederflex.load("synthetic:100"))) is None
    result = feederflex.run("synthetic:101", algorithm="admm", out="run", **exactly(1))
    cores = len(os.sched_getaffinity(0))
    assert result.summary["processes"] == cores
    assert len(set(result.agents["pid"])) == min(cores, 101)
    assert "iterations in " in describe(result)


@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "delay", "ms": 20},
        {"kind": "delay", "ms": 300, "jitter_ms": 100},
        {"kind": "bandwidth", "kbit_s": 200},
        {"kind": "medium", "kbit_s": 500},
        {"kind": "compute", "ms": 60},
    ],
)
def test_with_no_loss_the_default_deadline_is_never_missed(fault):
    scenario = feederflex.load("synthetic:10")
    options = {"algorithm": "admm", "runtime": "sim", "out": "run"}
    plan = {"delivery": "best-effort", "faults": [fault]}
    result, calm = (
        feederflex.run(scenario, faults=plan, **options),
        simulate(scenario, algorithm="admm"),
    )
    assert result.status == "converged"
    assert result.geomean_width_kw == pytest.approx(calm.geomean_width_kw, rel=1e-3)
    assert load_plan("run/faults.toml", None).deadline_ms > 100


def test_an_earlier_runs_ratings_still_limit_power(tmp_path):
    """Its scenario, in format 1, named no basis."""
    scenario = feederflex.load(rated_line(0.94))
    scenario = replace(scenario, feeder=replace(scenario.feeder, rating_basis="power"))
    feederflex.run(scenario, runtime="sim", out="run")
    file = tmp_path / "run/scenario.toml"
    unstated = file.read_text().replace('rating_basis = "power"\n', "")
    file.write_text(unstated.replace("format = 2", "format = 1"))
    assert feederflex.verify("run").passed
    file.write_text(unstated)
    assert any("over its rating" in fault for fault in feederflex.verify("run").faults)
