"""The fields of the stopping check's notes, and how a bus joins its children's with its own.

A field that would be all zero is left out.
"""

from collections.abc import Sequence

import numpy as np

from feederflex.agents.stopping.judge import CANDIDATES
from feederflex.protocol.messages import Fields, Shapes
from feederflex.scenarios.arrays import Array
from feederflex.scenarios.networks.network import Branch

# Pass 1, up: what the subtree injects, and the sum of its voltage multipliers.
INJECTION, MULTIPLIERS = "check.injection", "check.multipliers"
# Pass 2, down: the voltage, the prices to try, and what the limits above add to those.
VOLTAGE, PRICES, CONGESTION = "check.voltage", "check.prices", "check.congestion"
PROBE = "check.probe"
# Pass 3, up: the subtree's evidence, which `evidence` describes.
SUMS, WORST, TRIM, OPPOSED = "check.sums", "check.worst", "check.trim", "check.opposed"
# Pass 4, down: the verdict and an iteration. KEEP says to keep this iterate, trimmed, as the safe
# band. CHOOSE says that the safe band is the answer.
VERDICT, KEEP, CHOOSE = "check.verdict", "check.keep", "check.choose"
# Only where stores recharge, as `recharging` explains. Pass 1: how the offered powers differ from
# the planned ones, and their losses. Pass 2: the edges' own prices, and the offered voltage.
# Pass 3: the least share of the width that a trim must leave.
KEPT, OFFERED_LOST = "check.kept", "check.offered_lost"
EDGE_PRICES, OFFERED_VOLTAGE = "check.edge_prices", "check.offered_voltage"
LEAST_LEFT = "check.least_left"

_ADDED = (SUMS, OPPOSED)  # of all other evidence, the largest counts


def shapes(slots: int) -> Shapes:
    edges = (2, slots)  # [UP or LOW, slot]
    powers = (2, *edges)  # [P or Q, UP or LOW, slot]
    return {
        INJECTION: powers,
        MULTIPLIERS: edges,
        VOLTAGE: edges,
        PRICES: (-1, slots),
        PROBE: (slots,),
        CONGESTION: powers,
        SUMS: (CANDIDATES + 3,),
        WORST: (2,),
        TRIM: edges,
        OPPOSED: (),
        VERDICT: (2,),
        KEEP: (),
        CHOOSE: (),
        KEPT: powers,
        OFFERED_LOST: powers,
        EDGE_PRICES: edges,
        OFFERED_VOLTAGE: edges,
        LEAST_LEFT: (),
    }


def unless_zero(name: str, values: Array) -> Fields:
    return {name: values} if values.any() else {}


def add_through_taps(own: Array, name: str, lines: Sequence[Branch], notes: list[Fields]) -> Array:
    """Add the children's voltage multipliers to a bus's own. A tap scales them on the way up."""
    for line, note in zip(lines, notes, strict=True):
        own = own + line.gain * note.get(name, 0.0)
    return own


def join_evidence(own: Fields, child: Fields) -> Fields:
    """Join two notes of pass 3. A field that either lacks is left out."""
    joined = {}
    for name in filter(child.__contains__, own):
        join = np.add if name in _ADDED else np.maximum
        # Not a scalar, which a checkpoint would give back as a plain float.
        joined[name] = np.asarray(join(own[name], child[name]))
    return joined
