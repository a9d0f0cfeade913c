"""The stopping check on a chain 0 - 1 - 2, in one slot, with notes carried by hand.

At 1 kV an ohm is a unit, and each line has r = 0.1 and x = 0.2. Bus 2 draws 50 to 100 kW, so with
an injection p in MW, the voltages are 0.2·p at bus 1 and 0.4·p at bus 2.
"""

from math import sqrt

import numpy as np
import pytest

from feederflex.agents import setup
from feederflex.agents.algorithms.admm.method import Admm
from feederflex.agents.algorithms.base import Iterate
from feederflex.agents.algorithms.pcpm.method import Pcpm
from feederflex.agents.messaging.mail import Mail
from feederflex.agents.rules import Rules
from feederflex.agents.stopping import notes
from feederflex.agents.stopping.check import StoppingCheck
from feederflex.scenarios.model import Feeder, Line, Load, Profiles, Scenario
from feederflex.scenarios.problem import build_problem
from tests.support.coroutines import WAITS, step

LOAD = Load("flexible", "2", 100.0, min_fraction=0.5)


def sites(lowest_squared, ratio, loads):
    lines = Line("0", "1", 0.1, 0.2), Line("1", "2", 0.1, 0.2, ratio)
    feeder = Feeder(
        "0", 1.0, lines, v_min_pu=sqrt(lowest_squared), v_max_pu=1.2, power_flow="linear"
    )
    problem = build_problem(Scenario("chain", 60, Profiles(1, {}), feeder, loads=loads))
    mails = {name: Mail("012", None) for name in "012"}
    running = {
        bus.name: setup.set_up(bus, mails[bus.name], 0, [], "fail", {}) for bus in problem.buses
    }
    scales = {}
    for name in "21012":
        scales[name] = step(running[name])
        while mails[name].outbox:
            message = mails[name].outbox.pop()
            mails[message.receiver].deliver(name, 0, message.fields)
    assert WAITS not in scales.values()
    for bus in problem.buses:
        goal = None if bus.line else problem.goal
        yield setup.build_site(bus, goal, scales[bus.name], {}, Rules(), set())


class Chain:
    def __init__(self, lowest_squared=0.9, ratio=1.0, loads=(LOAD,), **options):
        options = {"method": Admm, "start": 0, "limit": 1000, "tolerance": 1e-3} | options
        self.checks = {
            site.name: StoppingCheck(site, **options)
            for site in sites(lowest_squared, ratio, loads)
        }
        self.notes = []

    def offer(self, iteration, low=-0.1, multiplier=0.0):
        """Bus 2 has -0.05 on the upper trajectory. Its `multiplier` is on the lower."""
        for name, one in self.checks.items():
            setpoints, multipliers = np.zeros((int(name == "2"), 2, 2, 1)), np.zeros((2, 1))
            if name == "2":
                setpoints[0, 0, :, 0], multipliers[1] = (-0.05, low), multiplier
            one.iteration = iteration
            one.offer(iteration, Iterate(setpoints, multipliers))
        return self

    def carry(self):
        for sender in "210121012":
            notes = self.checks[sender].state.notes
            for receiver in list(notes):
                self.notes.append((sender + receiver, notes.pop(receiver)))
                self.checks[receiver].hear(sender, self.notes[-1][1])
        return self

    def sent(self, way, field):
        found = [note[field] for ends, note in self.notes if ends == way and field in note]
        return pytest.approx(found[-1].ravel().tolist()) if found else None

    def agreed(self, name):
        (value,) = {getattr(one.state, name) for one in self.checks.values()}
        return value

    @property
    def finding(self):
        return self.checks["0"].state.findings[-1]


def checked(low=-0.1, multiplier=0.0, **options):
    return Chain(**options).offer(10, low, multiplier).carry()


def test_nothing_is_sent_before_a_check_is_due():
    assert Chain().offer(9).carry().notes == []
    assert Chain(method=Pcpm).offer(49).carry().notes == []


def test_a_check_goes_up_and_down_twice():
    assert [way for way, _ in checked().notes] == ["21", "10", "01", "12"] * 2


def test_injections_add_up_and_voltages_follow():
    chain = checked(loads=(LOAD, Load("fixed", "1", 20.0, 10.0)))
    assert chain.sent("10", notes.INJECTION) == [-0.07, -0.12, -0.01, -0.01]
    assert chain.sent("12", notes.VOLTAGE) == [-0.018, -0.028]
    assert chain.sent("12", notes.PRICES) == [20] * 3
    assert chain.sent("10", notes.MULTIPLIERS) is chain.sent("12", notes.CONGESTION) is None


def test_a_tap_scales_multipliers_on_the_way_up_and_voltages_on_the_way_down():
    chain = checked(multiplier=-100, ratio=0.9)
    assert chain.sent("10", notes.MULTIPLIERS) == [0, -81]
    assert chain.sent("12", notes.CONGESTION) == [0, 16.2, 0, 32.4]
    assert chain.finding.breach_pu == pytest.approx(sqrt(0.9) - sqrt(0.81 * 0.98 - 0.02))


def test_the_widest_band_is_proved_where_no_limit_binds():
    chain = checked()
    assert (chain.finding.width, chain.finding.bound) == pytest.approx((0.05, 0.05))
    assert (chain.agreed("verdict"), chain.agreed("last")) == ("converged", 10)


def test_a_narrower_band_gets_the_same_bound_and_another_check():
    chain = checked(low=-0.075)
    assert (chain.finding.width, chain.finding.bound) == pytest.approx((0.025, 0.05))
    assert (chain.agreed("verdict"), chain.agreed("due")) == ("undecided", 15)
    assert chain.offer(15).carry().agreed("verdict") == "converged"


def test_set_points_are_first_brought_within_the_devices_limits():
    assert checked(low=-0.3).finding.width == pytest.approx(0.05)


def test_a_binding_limit_is_proved_by_its_multiplier():
    """0.4·p ≥ -0.03 leaves 25 kW, at a price of 40, which a multiplier of -40/0.4 cancels."""
    chain = checked(-0.075, -100, lowest_squared=0.97)
    assert (chain.finding.bound, chain.agreed("verdict")) == (pytest.approx(0.025), "converged")
    half = checked(-0.075, -50, lowest_squared=0.97)
    assert (half.finding.bound, half.agreed("verdict")) == (pytest.approx(0.0375), "undecided")


def test_the_worst_breach_and_what_it_bought_reach_the_substation():
    chain = checked(multiplier=-2, lowest_squared=0.985)  # both buses are too low
    assert chain.finding.breach_pu == pytest.approx(sqrt(0.985) - sqrt(0.96))
    # At a price of 20: -20·0.05 up, (20 - 0.8)·0.1 down, and 2·0.015 from the limit.
    assert chain.sent("10", notes.SUMS) == [0.95, 0.95, 0.95, 0, -0.01, 2, 2 * 0.025]


def test_a_limit_that_the_least_load_breaks_is_proved_infeasible():
    assert checked(multiplier=-1, lowest_squared=0.981).agreed("verdict") == "infeasible"
    assert checked(multiplier=-1, lowest_squared=0.979).agreed("verdict") == "undecided"


def test_the_due_iterate_is_judged_while_work_goes_on_and_the_stop_leaves_time_to_hear_it():
    chain = Chain(method=Pcpm).offer(50).offer(57, low=-0.06).carry()
    assert (chain.finding.iteration, chain.finding.width) == (50, pytest.approx(0.05))
    assert chain.agreed("last") == 57 + 2


def test_a_long_run_checks_less_often():
    chain = Chain()
    for one in chain.checks.values():
        one.state.due = 400
    assert chain.offer(400, low=-0.06).carry().agreed("due") == 420


def test_the_limit_ends_a_run_that_has_proved_nothing():
    chain = checked(low=-0.06, limit=12)
    assert chain.agreed("due") == 12
    assert chain.offer(12, low=-0.06).carry().agreed("verdict") == "not-converged"


def test_with_no_tolerance_even_infeasibility_waits_for_the_limit():
    chain = checked(multiplier=-1, lowest_squared=0.99, tolerance=0, limit=15)
    assert chain.agreed("verdict") == "undecided"
    assert chain.offer(15, multiplier=-1).carry().agreed("verdict") == "infeasible"
