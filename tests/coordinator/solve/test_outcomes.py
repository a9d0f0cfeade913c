"""Each status, the reason given for it, and feeders at the edges."""

from dataclasses import replace

import numpy as np
import pytest

import feederflex
from feederflex.agents.stopping import judge
from feederflex.coordinator.optimum import wording
from feederflex.coordinator.optimum.assessment import assess
from feederflex.coordinator.report.text import describe
from feederflex.scenarios.arrays import LOW, UP, P, Q
from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.devices.pv import Pv
from feederflex.scenarios.model import Feeder, Line, Objective, Scenario
from feederflex.scenarios.problem import build_problem
from feederflex.scenarios.profiles import Profiles
from tests.support.random_feeders import random_feeder
from tests.support.small_feeders import VILLAGE, assert_deliverable, with_feeder

DAY = Profiles(4, {"sun": np.array([0, 0.5, 1, 0]), "peak": np.array([0.1, 1, 1, 0.1])})
PAIR = Scenario("pair", 60, DAY, Feeder("a", 1.0, (Line("a", "b", 0.1, 0.0),), power_flow="linear"))
ALONE = with_feeder(PAIR, lines=())
# At 1 kV and 0.1 Ω, a squared voltage moves by 2e-4 for each kW.
EXPORT_LIMIT_KW, IMPORT_LIMIT_KW = (1.05**2 - 1) / 2e-4, (1 - 0.95**2) / 2e-4

CLOSED_FORMS = {
    "no devices": (PAIR, [0, 0, 0, 0]),
    "one bus and no devices": (ALONE, [0, 0, 0, 0]),
    "no flexibility": (replace(PAIR, loads=(Load("fixed", "b", 100, 20, "peak"),)), [0, 0, 0, 0]),
    "one bus": (replace(ALONE, batteries=(Battery("store", "a", 50, 80),)), [20, 20, 20, 20]),
    "one slot": (
        replace(PAIR, profiles=Profiles(1, {}), batteries=(Battery("store", "b", 30, 80, 0, 10),)),
        [10 + 30],
    ),
    "none at night": (
        replace(PAIR, pv=(Pv("roof", "b", 800, "sun"),)),
        [0, 400, EXPORT_LIMIT_KW, 0],
    ),
    "a weak line": (
        replace(PAIR, loads=(Load("plant", "b", 900, 0, "peak", min_fraction=0),)),
        [90, IMPORT_LIMIT_KW, IMPORT_LIMIT_KW, 90],
    ),
    "no impedance": (
        replace(with_feeder(PAIR, lines=(Line("a", "b", 0, 0),)), pv=(Pv("roof", "b", 8, "sun"),)),
        [0, 4, 8, 0],
    ),
}

WEIGHTED = replace(
    ALONE, batteries=(Battery("store", "a", 500, 88),), objective=Objective(weights="peak")
)


def simulate(scenario, **options):
    return feederflex.run(scenario, runtime="sim", **options)


each_solver = pytest.mark.parametrize("solve", [simulate, feederflex.central])


@each_solver
@pytest.mark.parametrize("case", CLOSED_FORMS)
def test_edge_feeders_reach_their_closed_forms(solve, case):
    scenario, widths = CLOSED_FORMS[case]
    result = solve(scenario)
    assert result.status == "converged"
    mean = np.exp(np.log([width for width in widths if width]).mean()) if any(widths) else 0
    assert result.geomean_width_kw == pytest.approx(mean, rel=1e-3)
    assert result.width_kw == pytest.approx(widths, rel=0.05, abs=1e-4)
    assert_deliverable(result.folder)
    assert feederflex.read_run(result.folder).width_kw.tolist() == result.width_kw.tolist()
    text = describe(result)
    assert f"{result.geomean_width_kw:,.2f} kW" in text
    assert ("the 2 slots that count" in text) == (any(widths) and not all(widths))


def test_one_bus_runs_as_one_process_and_sends_nothing():
    result = feederflex.run(CLOSED_FORMS["one bus"][0])
    assert (result.status, result.summary["messages"]) == ("converged", 0)
    assert len(feederflex.read_run(result.folder).links["sender"]) == 0


@pytest.mark.parametrize("utility", ["log", "quadratic"])
@pytest.mark.parametrize(("total_kw", "base_kv"), [(100, 0.4), (10_000, 20)])
def test_default_settings_reach_the_optimum_at_any_scale(total_kw, base_kv, utility):
    scenario = random_feeder(4, 5, 6, total_kw=total_kw, base_kv=base_kv, utility=utility)
    result, optimum = simulate(scenario), feederflex.central(scenario)
    assert result.status == optimum.status == "converged"
    assert result.geomean_width_kw == pytest.approx(optimum.geomean_width_kw, rel=1e-3)
    assert_deliverable(result.folder)


@each_solver
@pytest.mark.parametrize(("p_kw", "limit"), [(900, "lower"), (-900, "upper")])
def test_an_infeasible_feeder_names_its_bus_and_slots(solve, p_kw, limit):
    lines = (*PAIR.feeder.lines, Line("a", "sound", 0.1, 0.1))
    loads = (Load("plant", "b", p_kw, 0, "peak", min_fraction=0.9), Load("home", "sound", 5))
    result = solve(replace(with_feeder(PAIR, lines=lines), loads=loads))
    assert result.status == "infeasible"
    assert result.reason == f"the {limit} voltage limit cannot be met at bus b in slots 1 to 2"
    assert result.geomean_width_kw is result.bound_kw is None
    assert "Flexibility band" not in describe(result)


@each_solver
def test_a_battery_too_small_to_hold_the_voltage_is_infeasible(solve):
    def with_battery(kwh):
        load, battery = Load("plant", "b", 600, 0, "peak"), Battery("store", "b", 200, kwh)
        return replace(PAIR, loads=(load,), batteries=(battery,))

    needed_kwh = 2 * (600 - IMPORT_LIMIT_KW)
    assert solve(with_battery(0.9 * needed_kwh)).status == "infeasible"
    assert solve(with_battery(3 * needed_kwh)).status == "converged"


def test_limits_that_conflict_are_named_together():
    pressure = np.zeros((4, 2, 6))
    pressure[1, LOW, [0, 1, 2, 5]], pressure[2, UP, 3], pressure[3, UP, 4] = -1, 0.5, 1e-6
    assert wording.unmet_in_words(build_problem(VILLAGE), pressure) == (
        "the lower voltage limit cannot be met at bus square in slots 0 to 2, 5, "
        "while the upper voltage limit holds at bus farm in slot 3"
    )


def test_the_iteration_limit_names_the_worst_breach():
    result = simulate(VILLAGE, max_iterations=1)
    voltages = np.maximum(result.buses["v_up_pu"], result.buses["v_low_pu"])
    worst, excess_pu = voltages.argmax(), voltages.max() - VILLAGE.feeder.v_max_pu
    assert result.status == "not-converged"
    assert "iteration limit of 1 " in result.reason
    assert (
        f"bus {result.buses['bus'][worst]} is {excess_pu:.3g} pu above its voltage limit "
        f"in slot {result.buses['slot'][worst]}"
    ) in result.reason
    assert "Do not offer it" in describe(result)


@pytest.mark.parametrize(
    ("scenario", "cause"),
    [(VILLAGE, "above its voltage limit"), (WEIGHTED, "below its bound")],
)
def test_the_agents_word_alone_never_makes_a_run_converged(monkeypatch, scenario, cause):
    honest = judge.judge
    monkeypatch.setattr(judge, "judge", lambda *a: replace(honest(*a), verdict="converged"))
    result = simulate(scenario, max_iterations=1)
    assert result.status == "not-converged"
    assert "failed its check" in result.reason
    assert cause in result.reason


@pytest.mark.parametrize(
    ("device", "index", "kw", "expected"),
    [
        ("houses", (P, UP, 1), -29, "is 1 kW beyond its range of active power in slot 1"),
        ("bank", (Q, UP, 2), 5.02, "is 0.02 kvar beyond its range of reactive power in slot 2"),
        ("cellar", (P, LOW, 3), 1, "is 1 kW out of order in slot 3"),
        ("cellar", (Q, LOW, 3), 2, "is 2 kvar out of order in slot 3"),
        ("barn", (Q, UP, 2), 11, "is 1 kVA over its rating in slot 2"),
        ("shed", (P, UP, 5), 4, "is 2 kWh below its least charge in slot 5"),
        ("cellar", (P, LOW, 5), -4, "is 1 kWh above its highest charge in slot 5"),
        ("cellar", (P, LOW, 4), np.nan, "is nan kW beyond its range of active power in slot 4"),
    ],
)
def test_each_kind_of_a_devices_breach_is_put_in_words(device, index, kw, expected):
    problem = build_problem(with_feeder(VILLAGE, v_max_pu=1.2))
    setpoints = np.array([d.fallback_setpoints for d in problem.devices])
    assert assess(VILLAGE, problem, setpoints).breaches == []
    setpoints[[d.id for d in problem.devices].index(device)][index] = kw / 1000
    worst = assess(VILLAGE, problem, setpoints).breaches[0]
    assert wording.breach_in_words(worst) == f"device {device} {expected}"


@pytest.mark.parametrize(
    ("runtime", "solver", "step"),
    [
        ("sim", "direct", 3),
        ("sim", "direct", 1e9),
        ("sim", "cvxpy", 50),
        ("processes", "direct", 50),
    ],
)
def test_steps_that_diverge_end_cleanly(runtime, solver, step, recwarn):
    result = feederflex.run(
        VILLAGE, runtime=runtime, local_solver=solver, param={"mu": step, "eta": step}
    )
    assert result.status == "not-converged"
    assert "diverged" in result.reason
    assert feederflex.read_run(result.folder).summary == result.summary
    assert "Flexibility band" not in describe(result)
    assert not [w for w in recwarn if w.category is RuntimeWarning]


def test_the_paper_s_single_steps_reach_the_same_band():
    scenario, widths = CLOSED_FORMS["a weak line"]
    result = simulate(scenario, param=["mu=0.3", "eta=0.3"])
    assert (result.status, result.summary["params"]) == ("converged", {"mu": 0.3, "eta": 0.3})
    assert result.width_kw == pytest.approx(widths, rel=5e-3)


def test_weights_move_energy_to_the_slots_that_matter():
    result = simulate(WEIGHTED, tolerance=1e-5)  # the light slots hardly count in the gap
    assert result.width_kw == pytest.approx([4, 40, 40, 4], rel=0.02)
    assert "weighted geometric mean" in describe(result)


def test_the_summary_never_calls_a_width_impossible_that_it_reports(village_runs):
    result = village_runs["sim"]
    beyond = {"device_width_kw": 50.02, "bound_kw": 50.0, "voltage_breach_pu": 5e-5}
    text = describe(replace(result, summary=result.summary | beyond))
    assert "no band is wider" not in text
    assert "above the bound of 50.00 kW, since a voltage passes its limit by 5.0e-05 pu" in text
