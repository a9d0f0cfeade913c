"""Delivering a request that lies within a band.

If every device goes the same share of the way from its LOW set-points to its UP ones, the feeder
goes that share of the way across the band, and keeps its limits (Theorem 1). Losses make the meter
miss a little, so the substation corrects the share from what it reads.

A store whose trajectories cross takes no share of active power in that slot. It recharges by its
own level, whether or not it hears an order, and the share that the others take makes up for it.
"""

from collections.abc import Sequence
from math import isfinite

import numpy as np

from feederflex.protocol.plain import record
from feederflex.scenarios.arrays import LOW, UP, Array, P
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.devices.recharging import RechargingStore

# The meter is on target within so many kW, or within this share of a narrow band's width.
_AIM_KW, _AIM_SHARE = 0.05, 1e-3
# A slope outside these multiples of the width comes from devices that did not all follow.
_LEAST_SLOPE, _MOST_SLOPE = 0.02, 3.0
MOST_CORRECTIONS = 12


@record(frozen=True)
class Reading:
    """What the substation alone is told: the request within the offer, and then its meter."""

    slot: int
    turn: int  # rises with each reading
    request_kw: float
    up_kw: float
    low_kw: float
    metered_kw: float | None = None


def mixed(setpoints: Array, share: float | Array) -> Array:
    """Return the point that share of the way up. `setpoints` is [device, P or Q, edge, ...]."""
    point: Array = setpoints[:, :, LOW] + share * (setpoints[:, :, UP] - setpoints[:, :, LOW])
    return point


def resting(setpoints: Array, fallback: Array) -> Array:
    """Return each device's point with no order: as near to its fallback as its edges allow."""
    low, width = setpoints[:, P, LOW], setpoints[:, P, UP] - setpoints[:, P, LOW]
    share = np.divide(fallback[:, P] - low, width, out=np.full_like(low, 0.5), where=width > 0)
    return mixed(setpoints, share.clip(0, 1)[:, None])


def recharging_powers(devices: Sequence[Device], planned: Array, given: Array) -> dict[int, Array]:
    """Return by its row the active power of each store that recharges in a slot.

    `planned` is [device, UP or LOW, slot], from the plan's first slot to this one. `given` is
    [device, ..., slot], the powers given before it. Each store needs only its own rows.
    """
    crossed = np.flatnonzero(planned[:, UP, -1] < planned[:, LOW, -1]).tolist()
    return {
        row: store.recharging_power(planned[row], given[row])
        for row in crossed
        if isinstance(store := devices[row].store, RechargingStore)
    }


class Corrector:
    """Finds the share that meets a request, by the secant method from the lossless share."""

    def __init__(self) -> None:
        self._slot, self._share = -1, 0.0
        self._tried: list[tuple[float, float]] = []  # shares, and what the meter read

    def share(self, reading: Reading) -> float | None:
        """Return the next share to order. None if there is nothing to correct, or no way to."""
        width, metered = reading.up_kw - reading.low_kw, reading.metered_kw
        if metered is None or reading.slot != self._slot:
            self._slot, self._tried = reading.slot, []
            share = (reading.request_kw - reading.low_kw) / width if width > 0 else 0.5
        else:
            miss, slope = reading.request_kw - metered, width
            if not (width > 0 and isfinite(miss)) or abs(miss) <= min(_AIM_KW, _AIM_SHARE * width):
                return None
            if self._tried and (step := self._share - self._tried[-1][0]):
                secant = (metered - self._tried[-1][1]) / step
                slope = secant if _LEAST_SLOPE < secant / width < _MOST_SLOPE else width
            share = min(max(self._share + miss / slope, 0.0), 1.0)
            if share == self._share or len(self._tried) == MOST_CORRECTIONS:
                return None
            self._tried.append((self._share, metered))
        self._share = min(max(share, 0.0), 1.0)
        return self._share
