import numpy as np

from feederflex.coordinator.experiments.gathering import gathering_bytes
from feederflex.scenarios.model import (
    Battery,
    Capacitor,
    Feeder,
    Line,
    Load,
    Profiles,
    Pv,
    Scenario,
)
from feederflex.scenarios.problem import build_problem
from tests.support.unbalanced_feeders import delta_with_regulator


def test_a_case_counted_line_by_line():
    """Three slots on 0 - 1 - 2, with 3 also on 0. Set-points are P and Q, upper and lower: 12.

    line   up                                                      down          numbers
    1-2    r, x, tap; PV: 3 powers, rating, least share;           PV 12,
           battery: rating, room to charge and to discharge        battery 12    35
    0-1    all that; r, x, tap; fixed load: 3 P, 3 Q, least share  nothing more  45
    0-3    r, x, tap; capacitor: Q; flexible load: 7               load 12       23

    That is 103 numbers of 8 bytes. The substation's own battery crosses no line.
    """
    lines = tuple(Line(near, far, 0.1, 0.1) for near, far in ("01", "12", "03"))
    scenario = Scenario(
        "counted",
        60,
        Profiles(3, {"sun": np.array([0.2, 1.0, 0.5])}),
        Feeder("0", 4.16, lines, power_flow="linear"),
        loads=(Load("fixed", "1", 10.0), Load("flexible", "3", 10.0, min_fraction=0.5)),
        capacitors=(Capacitor("bank", "3", 5.0),),
        pv=(Pv("roof", "2", 10.0, "sun"),),
        batteries=(Battery("far", "2", 10.0, 20.0), Battery("near", "0", 10.0, 20.0)),
    )
    assert gathering_bytes(build_problem(scenario)) == 824


def test_an_unbalanced_case_counted_bus_by_bus():
    """One slot. Three conductors have 6 mutual and own impedances: with the tap, 13 numbers.

    bus    depth  besides those 13; each device has one more, for its legs     numbers
    yard   1                                                                   13
    head   2      two regulators: 8                                            21
    fork   3      fixed load: 4                                                17
    east   4      fixed load: 4; flexible load: 4 + 4 back; PV: 4 + 4 back     33
    west   4      fixed load: 4; battery: 4 + 4 back                           25
    """
    numbers = 13 + 2 * 21 + 3 * 17 + 4 * 33 + 4 * 25
    assert gathering_bytes(build_problem(delta_with_regulator(slots=1))) == 8 * numbers
