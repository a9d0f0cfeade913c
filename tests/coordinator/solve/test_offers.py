"""Reserve and the uncontrolled baseline, against references, closed forms and `central`."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import feederflex
from tests.golden.test_stored_files import run_deployment
from tests.support import ROOT
from tests.support.days import operated
from tests.support.feeder_with_every_device import (
    HAMLET,
    command,
    edit_summary,
    read_rows,
    with_feeder,
    write_rows,
)
from tests.support.markets import (
    ALL_DAY,
    BASELINES,
    REFERENCES,
    activation_misses,
    centrally,
    objective_of,
    random_products,
    selling,
    with_objective,
)
from tests.support.random_ac_feeders import real_feeder
from tests.support.random_feeders import random_feeder
from tests.support.report_reader import page_of, text_of
from tests.support.runs import FORK, assert_same_answer, chance, crash, quick_then_slow, simulate
from tests.support.small_feeders import VILLAGE

TWO = [*ALL_DAY, {"id": "noon", "direction": "down", "start": "06:00", "end": "18:00", "price": 3}]
FIXED = selling(HAMLET, TWO, "uncontrolled")


@pytest.mark.parametrize("baseline", BASELINES)
def test_capacities_match_a_closed_form(baseline):
    """Four 50 kVA batteries that last, and loads of 400 kW that can halve but not rise."""
    products = [{"id": way, "direction": way} for way in ("up", "down")]
    products[1]["price"] = 2
    batteries = tuple(replace(one, capacity_kwh=1000) for one in FORK.batteries)
    scenario = selling(replace(FORK, batteries=batteries), products, baseline)
    expected = [0, 600] if baseline == "chosen" else [400, 200]
    for result in (centrally(scenario), simulate(scenario, algorithm="admm")):
        assert result.offers["capacity_kw"] == pytest.approx(expected, abs=0.7)
        assert result.offers["revenue"] == pytest.approx(result.offers["capacity_kw"] * [2, 4])
        assert result.summary["revenue_bound"] >= np.dot(expected, [2, 4]) - 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("name", "products", "chosen", "uncontrolled"), REFERENCES)
def test_revenues_match_the_references(name, products, chosen, uncontrolled):
    for baseline, best in zip(BASELINES, (chosen, uncontrolled), strict=True):
        scenario = selling(name, products, baseline)
        assert objective_of(centrally(scenario)) == pytest.approx(best, abs=0.06)
        assert objective_of(simulate(scenario, algorithm="admm")) == pytest.approx(best, rel=1e-3)


@pytest.mark.slow
def test_the_baseline_costs_width_where_voltage_limits_bind():
    scenario = feederflex.load("ieee37-tight", set={"objective.baseline": "uncontrolled"})
    assert centrally(scenario).geomean_width_kw == pytest.approx(633.22, abs=0.01)


@pytest.mark.parametrize("seed", quick_then_slow(2, 12))
def test_agents_agree_with_central_on_random_markets(seed):
    feeder = random_feeder(seed + 1, 5, 12, utility="quadratic" if seed % 3 == 1 else "log")
    markets = [selling(feeder, random_products(seed, 12), baseline) for baseline in BASELINES]
    for scenario in (*markets, with_objective(feeder, baseline="uncontrolled")):
        best, result = centrally(scenario), simulate(scenario, algorithm="admm")
        assert result.status == best.status
        if best.deliverable and scenario.objective.utility != "quadratic":
            assert objective_of(result) == pytest.approx(objective_of(best), rel=1.01e-3, abs=0.01)
        if best.deliverable and scenario.objective.baseline == "uncontrolled":
            assert (result.p_low_kw - 0.01 <= result.p_baseline_kw).all()
            assert (result.p_baseline_kw <= result.p_up_kw + 0.01).all()


@pytest.mark.parametrize("algorithm", ["pcpm", "pcpm-split", "admm", "async"])
@pytest.mark.parametrize("flow", ["linear", pytest.param("ac", marks=pytest.mark.slow)])
def test_every_algorithm_sells_under_either_flow(algorithm, flow):
    scenario = with_feeder(FIXED, power_flow=flow)
    result = feederflex.run(scenario, runtime="sim", algorithm=algorithm)
    assert (result.status, feederflex.verify(result).faults) == ("converged", [])
    assert objective_of(result) == pytest.approx(objective_of(centrally(scenario)), rel=2e-3)
    assert result.convergence["revenue"][-1] == pytest.approx(objective_of(result), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "baseline"), [(5, "chosen"), (6, "uncontrolled"), (10, "chosen")])
def test_any_activations_are_delivered_in_truth_and_no_power_is_burnt(seed, baseline):
    feeder = real_feeder(seed, 4 + seed * 7 % 16)
    scenario = selling(feeder, random_products(seed), baseline)
    result = feederflex.run(scenario, runtime="sim", algorithm="admm")
    activation_misses(result).assert_within_accuracy()
    assert result.mean_loss_kw < 2 * centrally(feeder).mean_loss_kw


def test_faults_that_heal_change_nothing_and_a_lost_bus_sells_nothing():
    calm = simulate(FIXED, algorithm="admm")
    faults = chance("drop", 0.2), crash("grid", 14, 0.1), crash("farm", 0, 0.1)
    assert_same_answer(simulate(FIXED, *faults, algorithm="admm"), calm)
    revenues = [objective_of(calm)]
    for on_lost in ("bridge", "exclude"):
        plan = {"on_lost": on_lost, "faults": [crash("farm", 3)]}
        result = feederflex.run(FIXED, runtime="sim", algorithm="admm", faults=plan)
        assert (result.status, feederflex.verify(result).faults) == ("degraded", [])
        revenues.append(objective_of(result))
    assert revenues[0] > revenues[1] >= 0.999 * revenues[2] > 0


def test_a_run_that_stops_early_offers_less_with_a_true_gap():
    scenario = selling(VILLAGE, ALL_DAY)
    result = feederflex.run(
        scenario, runtime="sim", algorithm="admm", anytime=True, max_iterations=15, tolerance=1e-6
    )
    assert (result.status, feederflex.verify(result).faults) == ("safe", [])
    best = objective_of(centrally(scenario))
    assert 0 < (1 - result.proved_gap) * best <= objective_of(result) + 1e-5 <= best + 1e-3


def test_a_baseline_that_no_band_contains_is_infeasible_with_its_slots():
    """The loads cannot rise, so no band lies below the voltage that they leave."""
    lossless = replace(FORK, batteries=())
    lowest = centrally(lossless).buses["v_low_pu"].min()
    scenario = with_objective(
        with_feeder(lossless, v_min_pu=lowest + 1e-3), baseline="uncontrolled"
    )
    for result in (centrally(scenario), simulate(scenario, algorithm="admm")):
        assert result.status == "infeasible"
        assert "uncontrolled power in slots 0-1" in result.reason.replace(" to ", "-")


def test_a_band_that_leaves_out_the_uncontrolled_power_says_so():
    lossless = replace(FORK, batteries=())
    lowest = centrally(lossless).buses["v_low_pu"].min()
    path = feederflex.save(with_feeder(lossless, v_min_pu=lowest + 1e-3), "tight")
    assert "leaves out the uncontrolled power in 2 of 2 slots" in command("central", path).stdout
    printed = command("run", feederflex.save(FIXED, "fixed"), "--runtime", "sim").stdout
    assert ("leaves out" in printed, printed.count("its revenue is")) == (False, 1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"start": 2, "end": 2}, "'x'.*end.*leaves no slot"),
        ({"start": 4}, "'x'.*start.*outside"),
        ({"end": 9}, "'x'.*end.*after the end"),
        ({"start": "soon"}, "'x'.*start"),
        ({"price": -1}, "'x'.*price"),
        ({"direction": "sideways"}, "'x'.*direction"),
        ({"id": "day"}, "'day'.*id"),
    ],
)
def test_a_bad_product_is_named_with_its_key(change, words):
    products = [*ALL_DAY, {"id": "x", "direction": "up"} | change]
    with pytest.raises(feederflex.InputError, match=words):
        feederflex.load(FIXED, set={"objective.products": products})


def test_a_plug_in_that_cannot_sell_is_told_what_to_add():
    with pytest.raises(feederflex.InputError, match='add "reserve" to its `supports`'):
        feederflex.run(FIXED, algorithm=f"{ROOT}/examples/price_signals.py:PriceSignals")


def test_a_horizon_beyond_a_day_warns():
    assert "operate" in " ".join(centrally(replace(FORK, slot_minutes=1440)).summary["warnings"])
    assert not centrally(replace(FORK, slot_minutes=720)).summary["warnings"]


def test_activations_become_power_in_dispatch_and_operate():
    scenario = with_feeder(FIXED, power_flow="ac")
    Path("wide.csv").write_text("slot,activation.day,activation.noon\n0,1,0\n1,-1,-0.5\n")
    Path("long.csv").write_text("slot,product,activation\n0,day,1\n1,day,-1\n1,noon,-0.5\n")
    day = operated(scenario, requests="wide.csv", out="day")
    all_day, noon = day.offers["capacity_kw"]
    expected = day.p_baseline_kw[:2] + np.array([all_day, -all_day - noon / 2])
    assert day.operation["metered_kw"] == pytest.approx(expected, abs=0.1)
    assert feederflex.verify(day).faults == []
    plain = feederflex.dispatch(day, expected)["p_kw"]
    for name in ("wide.csv", "long.csv"):
        table = feederflex.dispatch(day, name)
        assert table["p_kw"][table["slot"] < 2] == pytest.approx(plain, abs=0.01)
    for column, value, words in (("activation", 1.5, "-1"), ("activation.night", 1, "no such")):
        with pytest.raises(feederflex.InputError, match=words):
            feederflex.dispatch(day, {"slot": [0], column: [value]})


def test_verify_catches_an_offer_or_a_bound_that_was_edited():
    folder = feederflex.central(FIXED).folder
    rows = read_rows(folder / "offers.csv")
    write_rows(folder / "offers.csv", [*rows[:2], [rows[2][0], "99", rows[2][2]]])
    assert "do not fit the band" in " ".join(feederflex.verify(folder).faults)
    write_rows(folder / "offers.csv", rows)
    edit_summary(folder, revenue_bound=1.0)
    assert "revenue_bound" in " ".join(feederflex.verify(folder).faults)


def test_the_report_has_offers_and_values_and_names_stay_text():
    scenario = selling(VILLAGE, [{"id": "=<b>x", "direction": "both"}])
    result = feederflex.run(scenario, runtime="sim", algorithm="admm", values=True)
    text = text_of(page_of(result.folder))
    assert all(words in text for words in ("=<b>x", "A kWh of a new battery", "Revenue"))
    assert read_rows(result.folder / "offers.csv")[1][0] == "'=<b>x"
    assert result.offers["product"].tolist() == ["=<b>x"]


@pytest.mark.slow
def test_an_experiment_sweeps_a_price_and_a_deployment_sells():
    run = {"scenario": str(feederflex.save(FIXED, "fixed")), "runtime": "sim", "values": True}
    sweep = {"set.objective.products.noon.price": [1, 3]}
    rows = feederflex.experiment(
        {"run": run | {"algorithm": "admm"}, "sweep": sweep}, "out"
    ).results
    assert rows["revenue"] == pytest.approx(rows["central_revenue"], rel=1e-3)
    assert rows["revenue"][1] > rows["revenue"][0]
    feederflex.deploy(run["scenario"], out="site", algorithm="admm")
    assert objective_of(run_deployment(Path("site"), "farm")) == pytest.approx(
        rows["revenue"][1], rel=1e-3
    )
