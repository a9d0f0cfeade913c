"""A run ends when it can, and a run that fails names what was at work on it."""

import tempfile
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import feederflex
from tests.support.runs import FORK, simulate

CASES = Path(__file__).parents[2] / "cases"


@pytest.mark.slow
def test_false_data_is_named_and_the_feeder_is_not_blamed():
    lie = {"kind": "false-data", "bus": "4", "scale": 0.2}
    result = simulate("synthetic:10", lie, max_iterations=1000)
    assert result.status == "not-converged"
    assert "(false-data) distorts what bus 4 sends" in result.reason
    assert "r/x" not in result.reason


def test_a_deadline_that_is_too_short_is_named():
    plan = {"delivery": "best-effort", "deadline_ms": 100}
    delay = {"kind": "delay", "ms": 20}
    result = simulate("synthetic:10", delay, plan=plan, algorithm="admm", max_iterations=300)
    assert result.status == "not-converged"
    assert "deadline_ms = 100 is too short" in result.reason


def test_a_parameter_is_named():
    result = simulate(
        FORK, algorithm="admm", param={"rho": 1e9}, set="feeder.v_min_pu=0.99", max_iterations=1000
    )
    assert result.status == "not-converged"
    assert "--param rho=" in result.reason


def test_reserve_with_every_device_lost_earns_nothing_at_once(tmp_path):
    case = CASES / "all-lost-reserve"
    result = feederflex.run(case / "s.toml", faults=case / "f.toml", runtime="sim", out=tmp_path)
    assert (result.status, result.summary["revenue"]) == ("degraded", 0)
    assert result.iterations < 30
    assert feederflex.verify(result).passed


@pytest.mark.parametrize("encoding", ["delta8", "lazy8"])
def test_a_rounding_encoding_saves_bytes_when_the_slots_penalties_differ(encoding):
    exact = simulate(CASES / "lazy8-slow/s.toml")
    rounded = simulate(CASES / "lazy8-slow/s.toml", encoding=encoding, max_iterations=400)
    assert rounded.status == "converged"
    assert rounded.summary["bytes"] < exact.summary["bytes"] / 2


@pytest.mark.parametrize(("v_min_pu", "is_doubted"), [(1.04, False), (0.95, True)])
def test_an_inaccurate_proof_of_infeasibility_is_confirmed_or_doubted(
    monkeypatch, tmp_path, v_min_pu, is_doubted
):
    true_status = cp.Problem.status.fget

    def status(program):
        is_widest = isinstance(program.objective, cp.Maximize)
        return cp.INFEASIBLE_INACCURATE if is_widest else true_status(program)

    monkeypatch.setattr(cp.Problem, "status", property(status))
    result = feederflex.central(FORK, set={"feeder.v_min_pu": v_min_pu}, out=tmp_path)
    assert result.status == "infeasible"
    assert ("doubtful" in result.reason) == is_doubted


def test_an_asynchronous_stand_in_gets_its_turns_beside_a_slow_controller():
    case = CASES / "async-bridge"
    with tempfile.TemporaryDirectory() as out:
        result = feederflex.run(
            case / "s.toml", algorithm="async", faults=case / "br.toml", runtime="sim", out=out
        )
    assert result.status == "degraded"
    assert result.device_width_kw == pytest.approx(17.22, rel=2e-3)
    assert np.diff(result.convergence["iteration"]).max() < 50
