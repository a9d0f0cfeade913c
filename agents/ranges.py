"""A firm band's part of set-up: what the forecast's ranges take from the band and from the limits.

One reduce adds up what each profile may add to each subtree's injection. One broadcast says which
profiles can move anything. Under linear flow it also carries each one's effect on the voltage,
which fixes the margins for good. With losses, each stopping check finds them anew.
"""

import numpy as np

from feederflex.agents.messaging.tree import Tree
from feederflex.agents.site import TrialDays
from feederflex.protocol.messages import Fields, Shapes
from feederflex.protocol.plain import record
from feederflex.scenarios.arrays import Array, P
from feederflex.scenarios.networks import days
from feederflex.scenarios.networks.network import Branch
from feederflex.scenarios.problem import Bus

MOVES = "setup.moves"  # by profile, 1 if any device deviates with it
DEVIATION, EFFECT = "setup.deviation", "setup.effect"  # of those profiles alone, at each end


def shapes(slots: int) -> Shapes:
    return {MOVES: (-1,), DEVIATION: (-1, 2, 2, slots), EFFECT: (-1, 2, slots)}


@record(frozen=True, eq=False)
class FirmStart:
    profiles: list[int]  # the numbers of those that move anything
    withheld: Array  # [UP or LOW, slot]: how far the subtree's injection can fall, and rise
    voltage: Array  # [RISE or FALL, slot]: the margins under linear flow, and otherwise zero


async def find_start(bus: Bus, tree: Tree) -> FirmStart | None:
    """Return None if the ranges only narrow what devices can do, as those of curtailable PV do."""
    assert bus.ranges
    subtree = sum(bus.deviations.values(), np.zeros((len(bus.ranges.profiles), 2, 2, bus.slots)))
    moves = np.zeros(len(subtree), bool)
    for own in bus.deviations.values():
        moves |= own.any(axis=(1, 2, 3))

    def add_up(children: list[Fields]) -> Fields:
        for note in filter(None, children):
            subtree[note[MOVES] > 0] += note[DEVIATION]
            moves[note[MOVES] > 0] = True
        return {MOVES: moves.astype(float), DEVIATION: subtree[moves]} if moves.any() else {}

    def at_substation() -> Fields:
        if not moves.any():
            return {}
        if bus.network_model.has_losses:
            return {MOVES: moves.astype(float)}
        return {MOVES: moves.astype(float), EFFECT: np.zeros((moves.sum(), 2, bus.slots))}

    def across_line(line: Branch, parent: Fields) -> Fields:
        if EFFECT not in parent:
            return parent
        injected = np.moveaxis(subtree[parent[MOVES] > 0], 2, 0)
        return parent | {EFFECT: line.far_voltage(parent[EFFECT], injected)}

    await tree.reduce(add_up)
    if not (told := await tree.broadcast(at_substation, across_line)):
        return None
    effects = told.get(EFFECT, np.zeros((1, 2, bus.slots)))
    return FirmStart(
        profiles=np.flatnonzero(told[MOVES]).tolist(),
        withheld=days.rise_and_fall(days.on_trial_days(subtree[:, :, P]))[::-1].copy(),
        voltage=days.rise_and_fall(days.on_trial_days(effects)),
    )


def trial_days(bus: Bus, start: FirmStart) -> TrialDays:
    """Return what each of a bus's devices adds to its set-points on the days that checks try."""
    none = np.zeros((len(start.profiles), 2, 2, bus.slots))
    own = {name: deviations[start.profiles] for name, deviations in bus.deviations.items()}
    return TrialDays(bus, own, len(days.on_trial_days(none)))
