"""Two slots, whose best band is 1 and 4 MW wide.

At prices (1, 1/4) it earns 2, and no band that earns at most 2 has a geometric mean above 2.
"""

from dataclasses import astuple
from math import inf

import numpy as np
import pytest

from feederflex.agents.objective.width import WidthObjective
from feederflex.agents.stopping.judge import Evidence, FlowEvidence, candidate_prices, judge
from feederflex.scenarios.utilities.log import LogUtility
from feederflex.scenarios.utilities.quadratic import QuadraticUtility

LOG = WidthObjective(LogUtility(1.0, 5.0), np.ones(2), reach=np.ones(2))
QUADRATIC = WidthObjective(QuadraticUtility(1.0, 5.0), np.ones(2), reach=np.ones(2))
BEST = np.array([1.0, 4.0])


def finding(
    width=BEST, earlier=(), utility=LOG, prices=(1, 0.25), tolerance=1e-3, iteration=10, **evidence
):
    sums = {"probe_earning": 0.0, "multipliers": 1.0, "bought": 0.0}
    sums |= {
        "breach_pu": 0.0,
        "crossed_pu": 0.0,
        "metered": np.zeros((2, 2)),
        "earnings": [2.0] * 4,
    } | evidence
    sums["earnings"] = np.array(sums["earnings"])
    tried = np.array([prices] * 3, float)
    return judge(utility, iteration, np.array(width), tried, Evidence(**sums), earlier, tolerance)


def verdict(*arguments, **keys):
    return finding(*arguments, **keys).verdict


def test_prices_are_marginal_utilities_and_near_ones_are_levelled():
    prices = candidate_prices(LOG, np.array([1.0, 1.05]), guess=None)
    assert prices == pytest.approx(np.array([[2 / 2.05] * 2, [1, 1 / 1.05], [1, 1 / 1.05]]))


def test_a_guess_is_tried_last_but_never_below_zero_nor_in_a_slot_that_does_not_count():
    utility = WidthObjective(LogUtility(1.0, 5.0), np.array([1.0, 1.0, 0.0]), reach=np.ones(3))
    prices = candidate_prices(utility, np.ones(3), guess=np.array([3.0, -1.0, 5.0]))
    assert prices.tolist() == [[1, 1, 0]] * 3 + [[3, 0, 0]]


def test_the_best_band_meets_its_bound():
    found = finding()
    assert (found.width, found.bound, found.gap_share) == pytest.approx((2, 2, 0))
    assert found.verdict == "converged"


def test_the_gap_must_be_within_the_tolerance():
    assert verdict(0.9991 * BEST) == "converged"
    assert verdict(0.9989 * BEST) == "undecided"
    assert verdict(0.9989 * BEST, tolerance=0.01) == "converged"
    assert verdict(1.1 * BEST, tolerance=0) == "undecided"
    assert finding(0.997 * BEST, tolerance=0.01).gap_share == pytest.approx(3)


def test_only_a_breach_excuses_a_width_above_its_bound():
    assert verdict(1.0005 * BEST) == "undecided"
    assert verdict(1.0005 * BEST, breach_pu=1e-5) == "converged"
    assert verdict(1.0015 * BEST, breach_pu=1e-5) == "undecided"


def test_the_lowest_bound_of_any_price_or_any_earlier_check_holds():
    first = finding(earnings=[5, 3, 4, 0])  # the last belongs to a guess that was not made
    assert first.bound == pytest.approx(3)
    assert finding(earlier=[first], earnings=[7] * 4).bound == pytest.approx(3)


def test_a_price_of_zero_bounds_nothing():
    found = finding(prices=(1, 0))
    assert (found.bound, found.verdict) == (inf, "undecided")


def test_a_breach_must_be_small_and_must_buy_little():
    assert verdict(breach_pu=0.94e-4) == "converged"
    assert verdict(breach_pu=0.96e-4) == "undecided"
    assert verdict(bought=0.0009) == "converged"  # half the tolerance, of a band worth 2
    assert verdict(bought=0.0011) == "undecided"
    assert finding(breach_pu=3e-4, bought=0.002).breach_share == pytest.approx(3)
    assert finding(breach_pu=3e-4, bought=0.005).breach_share == pytest.approx(5)


def test_a_clear_loss_or_crossed_limits_prove_infeasibility():
    assert verdict(probe_earning=-1e-6) == "infeasible"
    assert verdict(earnings=[2, -1e-6, 2, 2]) == "infeasible"
    assert verdict(crossed_pu=1e-6) == "infeasible"
    assert verdict(probe_earning=-1e-6, multipliers=1e4) == "converged"  # rounding
    assert verdict(earnings=[2, 2, 2, -1]) == "converged"  # no guess was made


def test_the_opposed_earning_bounds_at_its_own_candidate_s_prices():
    tried = np.array([[9, 9], [1, 0.25], [9, 9]])
    evidence = Evidence(
        np.full(4, 90.0), 0.0, 1.0, 0.0, 0.0, 0.0, np.zeros((2, 2)), opposed_earning=3.0
    )
    assert judge(LOG, 10, BEST, tried, evidence, (), 1e-3).bound == pytest.approx(3)
    assert finding(opposed_earning=3.0).bound == pytest.approx(2)


def quadratic(width, **evidence):
    """Widths that sum to at most 6 are best at 3 each."""
    return finding([width] * 2, (), QUADRATIC, prices=(1, 1), earnings=[6] * 4, **evidence)


def test_the_quadratic_utility_stops_at_the_first_check_that_proves_its_gap():
    best = quadratic(3)
    assert (best.even_width_bound, best.verdict) == (pytest.approx(3), "converged")


def test_the_quadratic_gap_must_be_within_a_twentieth_of_the_tolerance():
    for width, expected in (2.9999, "converged"), (2.9998, "undecided"):
        assert quadratic(width).verdict == expected
        assert quadratic(2 * width, **cut(0.5)).verdict == expected


def test_a_quadratic_breach_must_buy_as_much_less():
    assert quadratic(3, bought=1.4e-4).verdict == "converged"  # a fortieth, of a band worth 6
    assert quadratic(3, bought=1.6e-4).verdict == "undecided"


def cut(share):
    """An iterate far outside the limits, which it meets with this share trimmed off its width."""
    return {"trim": np.full((2, 2), share / 2), "breach_pu": 0.01}


def test_the_safe_band_is_what_the_trim_leaves():
    found = finding(trim=np.array([[0.5, 0], [0.25, 0]]), breach_pu=0.01)
    assert astuple(found.safe) == pytest.approx((10, 1, 1, 0.5))
    assert (found.verdict, found.chose_safe) == ("undecided", False)
    assert (found.width, found.breach_pu) == pytest.approx((2, 0.01))
    assert finding().safe is finding(**cut(1.2)).safe is None


def test_the_widest_safe_band_is_kept_and_its_gap_follows_the_bound():
    first = finding(earnings=[4] * 4, **cut(0.5))
    assert astuple(first.safe) == pytest.approx((10, 1, 1, 0.75))
    for share in (0.6, 1.2):
        later = finding(earlier=[first], iteration=20, **cut(share))
        assert astuple(later.safe) == pytest.approx((10, 1, 1, 0.5))
    wider = finding(earlier=[first], iteration=20, **cut(0.4))
    assert astuple(wider.safe) == pytest.approx((20, 1.2, 1.2, 0.4))


def test_a_safe_band_within_the_tolerance_is_the_answer():
    found = finding(2 * 0.9991 * BEST, **cut(0.5))
    assert (found.verdict, found.chose_safe) == ("converged", True)
    assert (found.width, found.breach_pu) == pytest.approx((2 * 0.9991, 0))
    assert verdict(2 * 0.9989 * BEST, **cut(0.5)) == "undecided"
    assert verdict(2 * BEST, tolerance=0, **cut(0.5)) == "undecided"


def test_a_lower_bound_can_make_an_earlier_safe_band_the_answer():
    first = finding(2 * BEST, earnings=[3] * 4, **cut(0.5))
    later = finding(BEST / 2, [first], iteration=20, **cut(0.5))
    assert (first.verdict, later.verdict, later.chose_safe) == ("undecided", "converged", True)
    assert (later.safe.iteration, later.width) == pytest.approx((10, 2))


def test_a_bound_that_a_safe_band_passes_proves_nothing():
    found = finding(2 * 1.00001 * BEST, **cut(0.5))
    assert (found.safe.gap, found.verdict) == (1, "undecided")
    assert verdict(2 * 1.0000001 * BEST, **cut(0.5)) == "converged"  # rounding
    assert finding(prices=(1, 0), **cut(0.5)).safe.gap == 1
    kept = finding(earnings=[3] * 4, **cut(0))
    later = finding(earlier=[kept], earnings=[1.9] * 4, **cut(0.5))
    assert (later.safe.width, later.safe.gap, later.verdict) == (pytest.approx(2), 1, "undecided")


def test_infeasibility_outranks_a_safe_band():
    assert verdict(crossed_pu=1e-6, **cut(0)) == "infeasible"


def test_under_ac_flow_a_safe_band_needs_a_trusted_sweep_and_keeps_its_own_gap():
    assert finding(flow=FlowEvidence(True, 0, 0.01, loss_error=0.1), **cut(0.5)).safe is None
    settled = FlowEvidence(True, 0, 0.01, loss_error=0)
    first = finding(2 * BEST, earnings=[3] * 4, flow=settled, **cut(0.5))
    later = finding(earlier=[first], iteration=20, flow=settled, **cut(0.5))
    assert first.safe.gap > 0.3
    assert (later.safe, later.verdict) == (first.safe, "undecided")
