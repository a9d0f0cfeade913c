"""The axes and units of every array.

Powers are per unit of 1 MVA, so MW and Mvar, and positive when injected. Voltages are squared per
unit. A device's set-points have the shape (2, 2, slots): [P or Q, UP or LOW, slot].
"""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Phasors = NDArray[np.complex128]
Mask = NDArray[np.bool_]

KW_PER_MW = 1000.0
P, Q = 0, 1
KEPT = 2  # a row beside those, where a store that recharges is planned: see `devices.recharging`
UP, LOW = 0, 1
SIDES = np.array([[1.0], [-1.0]])  # outwards, for [UP or LOW, slot]


def geomean(values: Array, weights: Array) -> float:
    """Return the weighted geometric mean over slots of positive weight, or zero without any."""
    counted = weights > 0
    if not counted.any() or values[counted].min() <= 0:
        return 0.0
    return float(np.exp((weights[counted] * np.log(values[counted])).sum() / weights.sum()))
