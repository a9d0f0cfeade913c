"""A method given as a class, and what a site offers it."""

import linecache
import subprocess
import sys
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest

import feederflex
from feederflex.agents.projection.devices import Devices
from feederflex.coordinator.optimum.assessment import DEVICE_LIMITS, ORDER_LIMITS, assess
from feederflex.scenarios.problem import build_problem
from tests.support import ROOT
from tests.support.random_ac_feeders import real_feeder
from tests.support.runs import FORK, assert_same_answer, chance, crash, exactly, simulate

CELLS = (
    "import feederflex as ff\nimport numpy as np\nfrom math import inf\n"
    "from typing import ClassVar\n"
    "SHARES = {'half': np.array([0.5]), 'none': inf}\n"
    "%matplotlib inline\n"
    "def halved(value):\n    return float(value * SHARES['half'][0])\n",
    "class Mine(ff.Admm):\n"
    "    parameters: ClassVar = {'twice': [0, inf], 'fails': bool}\n"
    "    def __init__(self, site, params):\n"
    "        if params.get('fails'):\n"
    "            raise KeyError('no')\n"
    "        super().__init__(site, {'rho': halved(params['twice'])})\n",
    "class Child(Mine):\n    defaults = {'twice': 4.0}\n",
)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def notebook(monkeypatch):
    """As IPython runs cells: in __main__, with their text in linecache and in no file."""
    main = type(sys)("__main__")
    monkeypatch.setitem(sys.modules, "__main__", main)
    for number, cell in enumerate(CELLS):
        name = f"<cell-{number}>"
        monkeypatch.setitem(linecache.cache, name, (len(cell), None, cell.splitlines(True), name))
        exec(compile(cell.replace("%matplotlib", "#"), name, "exec"), vars(main))
    return main


def test_a_class_from_a_notebook_runs_in_other_processes_and_again(notebook):
    result = feederflex.run(FORK, algorithm=notebook.Child, out="run")
    assert_same_answer(result, simulate(FORK, algorithm=feederflex.Admm, param={"rho": 2}))
    assert result.summary["param_defaults"] == {"twice": 4.0}
    assert feederflex.rerun("run", "again", run_code=True).identical


def test_an_error_names_the_cell_and_the_line(notebook):
    result = simulate(FORK, algorithm=notebook.Child, param={"fails": True})
    assert "KeyError: 'no' (<cell-1>, line 5)" in result.reason


def test_what_cannot_be_copied_is_named(notebook):
    notebook.SHARES["open"] = object()
    with pytest.raises(feederflex.InputError, match=r"it uses SHARES.*put the class in a file"):
        feederflex.run(FORK, algorithm=notebook.Mine)


@pytest.mark.slow
def test_a_scripts_class_goes_into_an_experiment_without_the_script_running_twice():
    Path("study.py").write_text(
        "import feederflex\nprint('once')\nclass Mine(feederflex.Pcpm):\n"
        "    parameters = {'word': str}\n"
        "run = {'scenario': 'synthetic:3', 'runtime': 'sim', 'max_iterations': 5}\n"
        "cases = [{'label': 'mine', 'algorithm': Mine, 'param': {'word': 'a'}},"
        " {'label': 'theirs'}]\n"
        "done = feederflex.experiment({'run': run, 'cases': cases}, 'out', jobs=1, progress=True)\n"
        "assert done.results['gap'][0] == done.results['gap'][1]\n"
    )
    for kept in ("", "keeping 2 of 2"):
        done = subprocess.run(
            [sys.executable, "study.py"], capture_output=True, text=True, timeout=200
        )
        assert (done.returncode, done.stdout, kept in done.stderr) == (0, "once\n", True), (
            done.stderr
        )


@pytest.mark.parametrize("base", ["Pcpm", "PcpmSplit", "Admm", "AsyncAdmm"])
def test_a_subclass_of_ours_recovers_from_a_crash(base):
    parent = getattr(feederflex, base)
    Path("sub.py").write_text(
        f"import feederflex\nclass Sub(feederflex.{base}):\n    parameters = {{'word': ('a', 'b')}}"
    )
    own = simulate(
        FORK, crash("2", 70, 0.1), algorithm="sub.py:Sub", param=["word=b"], **exactly(80)
    )
    assert_same_answer(own, simulate(FORK, crash("2", 70, 0.1), algorithm=parent, **exactly(80)))


class Probe(feederflex.Algorithm):
    parameters: ClassVar = {
        "share": [0, 1],
        "strict": (0, 1),
        "rule": ("a", "b"),
        "on": bool,
        "growth": [1, 9],
    }
    defaults: ClassVar = {"growth": 1}

    def __init__(self, site, params):
        super().__init__(site, params)
        self._growth, self._random = params["growth"], site.random
        self.first, self.count, self.drawn, self.is_late, self.age = (
            site.random.random(),
            0,
            0.0,
            0,
            0,
        )

    @staticmethod
    def fields(slots):
        return {"count": ()}

    async def iterate(self, neighbours):
        site, self.count, self.drawn = self.site, self.count + 1, self._random.random()
        neighbours.send_up({"count": self.count})
        neighbours.send_down([{"count": self.count}] * len(site.children))
        await neighbours.from_children()
        if parent := await neighbours.from_parent():
            self.is_late, self.age = site.is_stale(site.line.parent), self.count - parent["count"]
        pressure = np.full((2, site.slots), self._growth ** float(self.count))
        return feederflex.Iterate(site.devices.fallback, pressure * bool(site.line))


def probed(names, *faults, plan=None, **options):
    options = exactly(80) | {"faults": {"faults": list(faults)} | (plan or {})} | options
    return feederflex.run(FORK, algorithm=Probe, runtime="sim", record=names, **options).recorded


def test_each_bus_has_a_seeded_stream_that_survives_a_crash():
    calm, crashed, other = (
        probed("drawn"),
        probed("drawn", crash("2", 70, 0.1)),
        probed("drawn", seed=1),
    )
    np.testing.assert_array_equal(calm["drawn"]["2"], crashed["drawn"]["2"])
    assert len({*calm["drawn"]["2"], *calm["drawn"]["3"], *other["drawn"]["2"]}) == 240


def test_a_site_knows_when_a_message_is_old():
    found = probed("is_late age", chance("drop", 0.3), plan={"delivery": "best-effort"})
    is_late, age = found["is_late"]["3"], found["age"]["3"]
    np.testing.assert_array_equal(is_late, age > 0)
    assert 5 < is_late.sum() < 75


def test_an_exchange_in_which_nobody_answers_takes_one_round():
    assert simulate(FORK, algorithm=Probe, curve=True, **exactly(3)).curve["rounds"].tolist() == [
        1,
        2,
        3,
    ]


def test_multipliers_that_run_away_stop_the_run_early():
    result = simulate(FORK, algorithm=Probe, param={"growth": 1.2})
    assert (result.status, "diverged" in result.reason) == ("not-converged", True)
    assert result.iterations < 250


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("share=1.5", "must be at most 1"),
        ("strict=1", "must be below 1"),
        ("rule=c", "must be 'a' or 'b'"),
        ("on=1", "must be true or false"),
    ],
)
def test_parameters_are_checked(text, words):
    good = ["share=1", "strict=0.5", "rule=a", "on=true"]
    assert simulate(FORK, algorithm=Probe, param=good, **exactly(1)).summary["params"]["on"] is True
    with pytest.raises(feederflex.InputError, match=words):
        simulate(FORK, algorithm=Probe, param=[text])


@pytest.mark.parametrize("given", [int, 5, Probe.fields])
def test_what_is_no_algorithm_is_refused(given):
    with pytest.raises(feederflex.InputError, match="--algorithm"):
        simulate(FORK, algorithm=given)


@pytest.mark.parametrize("seed", range(3))
def test_a_best_response_earns_what_a_linear_programme_does(seed):
    import cvxpy as cp

    from feederflex.coordinator.optimum.fleet import Fleet, device_constraints

    scenario = real_feeder(seed, 5, 12)
    problem, prices = build_problem(scenario), np.random.default_rng(seed).normal(size=(2, 2, 12))
    fleet = Fleet(problem)
    earned = sum(cp.sum(fleet.offset(*key) @ prices[key]) for key in fleet.position)
    cp.Problem(cp.Maximize(earned), list(device_constraints(fleet))).solve(solver=cp.CLARABEL)
    rows, best = [device.size > 0 for device in problem.devices], fleet.setpoints()
    ours = Devices(
        problem.devices, 12, problem.substation.ordering == "all", "direct"
    ).best_response(prices)
    assert np.sum(ours * prices) == pytest.approx(np.sum(best[rows] * prices), rel=1e-4)
    best[rows] = ours
    assert assess(scenario, problem, best).breaches_of(DEVICE_LIMITS + ORDER_LIMITS) == []


def test_frank_wolfe_finds_the_band():
    result = simulate(FORK, algorithm=f"{ROOT}/examples/frank_wolfe.py:FrankWolfe", tolerance=0.02)
    assert result.status == "converged"
    assert result.device_width_kw == pytest.approx(
        feederflex.central(FORK).device_width_kw, rel=0.02
    )
