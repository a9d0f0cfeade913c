"""One model for everything whose set-points move a level: a charge, or a temperature.

The level falls as any earlier power rises. So of two ordered trajectories the upper keeps the
floor, by the true dynamics. The lower keeps the ceiling, by linear ones that overstate the level.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import ClassVar

import numpy as np

from feederflex.scenarios.arrays import LOW, UP, Array, Mask

_ROUNDING = 1e-9
LEAST_KEPT = 1e-6  # of the level in one slot, since we divide by it


@dataclass(frozen=True, eq=False)
class Store:
    """(6a), as bounds on `used[t] = keep·used[t-1] + p[t]`, in MW × slots.

    On the upper trajectory it stays at or below `rooms[UP]`, with discharge counting `loss` times.
    On the lower it stays at or above `-rooms[LOW]`.
    """

    rooms: Array  # [UP or LOW, slot]
    keep: float = 1.0
    loss: float = 1.0

    recharges: ClassVar[bool] = False  # whether its trajectories may cross

    @cached_property
    def supply(self) -> Array:
        """What each slot adds to the rooms, beyond what is kept from the slot before."""
        supply = self.rooms.copy()
        supply[:, 1:] -= self.keep * self.rooms[:, :-1]
        return supply

    @property
    def room(self) -> float:
        """The most that a band's widths can add up to, over all slots."""
        return max(float(self.supply.sum(axis=1).sum()), 0.0)

    def used(self, power: Array) -> Array:
        """Return `used` after each slot, by the true dynamics. Slots are the last axis."""
        return decayed(np.maximum(power, self.loss * power), self.keep)

    def from_slot(self, first: int, used: float, least: Array, most: Array) -> "Store":
        """Return the store from one slot on, with so much `used` before it.

        A limit that even full power can no longer meet is moved to what full power reaches.
        """
        carried = used * self.keep ** np.arange(1, len(least) + 1)
        rooms = self.rooms[:, first:] + [-carried, carried]
        flat_out = [self.used(least), -decayed(most, self.keep)]
        return replace(self, rooms=np.maximum(rooms, flat_out))

    def with_gain(self, gain: Array, first: int, used: float, least: Array, most: Array) -> "Store":
        """Return the store whose surroundings add so much power to its level, from one slot on.

        It has so much `used` before that slot. A limit that could then be met only by breaking
        the other is moved to what can be reached.
        """
        rises, falls = (gain - least)[first:], (gain - most)[first:]
        low, high = -self.rooms[UP, first:], self.rooms[LOW, first:]
        lowest = _walk(max, self.keep, -used, falls, np.full_like(low, -np.inf))
        highest = _walk(min, self.keep, -used, rises, np.maximum(high, lowest))
        low = np.minimum(low, highest)
        high = np.maximum(high, _walk(max, self.keep, -used, falls, low))
        limits = low, high, least[first:], most[first:]
        rest = Dynamics(0.0, *limits, 1.0, self.loss, self.keep, gain[first:]).store()
        return replace(self, rooms=np.hstack([self.rooms[:, :first], rest.rooms]))

    def uncontrolled_power(self, usual: Array, least: Array, most: Array) -> Array:
        """Return what the store does when nobody controls it, by slot.

        It keeps to its `usual` power, and departs from it only as late and as far as its limits
        demand. So a battery idles until it must charge to reach its final charge.
        """
        rounding = _ROUNDING * float(np.abs([least, most]).max())
        beyond = self.used(usual) - self.rooms[UP], -decayed(usual, self.keep) - self.rooms[LOW]
        if np.max(beyond) <= rounding:
            return usual
        power = np.empty_like(usual)
        used = filled = 0.0
        for slot, (to_floor, to_ceiling) in enumerate(self.rooms.T.tolist()):
            used, filled = self.keep * used, self.keep * filled
            highest = min(to_floor - used, (to_floor - used) / self.loss)
            needed = min(max(usual[slot], filled - to_ceiling), highest)
            power[slot] = given = min(max(needed, least[slot]), most[slot])
            used += max(given, self.loss * given)
            filled -= given
        return power

    def first_unkept_slot(self, least: Array, most: Array) -> int | None:
        """Return the first slot by which no power keeps both rooms, if the store has no losses."""
        lowest = _walk(max, self.keep, 0.0, least, -self.rooms[LOW])
        highest = _walk(min, self.keep, 0.0, most, self.rooms[UP])
        unkept = np.flatnonzero(lowest - highest > _ROUNDING * np.abs([least, most]).max())
        return int(unkept[0]) if len(unkept) else None

    def closed_slots(self, least: Array, most: Array) -> Mask:
        """Return the slots with no width: all up to the last that must end at a fixed level."""
        return np.logical_or.accumulate(self._ends_fixed(least, most)[::-1])[::-1]

    def _ends_fixed(self, least: Array, most: Array) -> Mask:
        steps = np.maximum(most, self.loss * most), -least
        up, low = (
            _walk(min, self.keep, 0.0, *pair) for pair in zip(steps, self.rooms, strict=True)
        )
        is_fixed: Mask = up + low <= _ROUNDING * (most - least).max()
        return is_fixed


@dataclass(frozen=True, eq=False)
class Dynamics:
    """level[t+1] = keep·level[t] + drift[t] - p·(draw if p > 0 else fill), with p in MW.

    Arrays are by slot, and the limits on the level hold after it.
    """

    initial: float
    low: Array
    high: Array
    least: Array  # of the power
    most: Array
    fill: float
    draw: float
    keep: float = 1.0
    drift: Array | float = 0.0

    @cached_property
    def idle(self) -> Array:
        """The level with no power at all."""
        pushed = np.zeros_like(self.low) + self.drift
        pushed[0] += self.keep * self.initial
        return decayed(pushed, self.keep)

    @property
    def surroundings(self) -> Array:
        """By slot, the level towards which it drifts, such as the air outside a building."""
        drift = np.zeros_like(self.low) + self.drift
        return drift / (1 - self.keep) if self.keep < 1 else drift

    def levels(self, power: Array) -> Array:
        """Return the level after each slot of `power`, which may stop before the last."""
        drawn = decayed(np.maximum(self.fill * power, self.draw * power), self.keep)
        return self.idle[: power.shape[-1]] - drawn

    def level_range(self, powers: Array) -> Array:
        """Return a recharging store's lowest and highest levels, from [UP or LOW, slot].

        The highest counts no losses in discharge, since the store may have stayed idle instead.
        """
        highest = self.idle[: powers.shape[-1]] - self.fill * decayed(powers[LOW], self.keep)
        return np.array([self.levels(powers[UP]), highest])

    @cached_property
    def safe_levels(self) -> tuple[Array, Array]:
        """The floor and the ceiling, tightened so that the later limits can always still be met."""
        floor = self._in_time(self.low, self.drift - self.fill * self.least)
        ceiling = -self._in_time(-self.high, self.fill * self.most - self.drift)
        return floor, ceiling

    def store(self) -> Store:
        floor, ceiling = self.safe_levels
        rooms = np.stack([self.idle - floor, ceiling - self.idle]) / self.fill
        return Store(rooms, self.keep, self.draw / self.fill if self.most.any() else 1.0)

    def unmet(self) -> tuple[int, int, float] | None:
        """Return a limit that cannot be kept, if there is one.

        That is UP for the floor or LOW for the ceiling, its worst slot, and the nearest level.
        """
        highest = _walk(
            min, self.keep, self.initial, self.drift - self.fill * self.least, self.high
        )
        # What the true floor leaves of the overstated level.
        floor = np.maximum(self.low, self.idle - (self.idle - self.low) * self.fill / self.draw)
        lowest = _walk(max, self.keep, self.initial, self.drift - self.fill * self.most, floor)
        misses = np.stack([self.low - highest, lowest - self.high])
        is_missed = misses > _ROUNDING * np.abs([self.low, self.high]).max()
        if not is_missed.any():
            return None
        side = UP if is_missed[UP, is_missed.any(axis=0).argmax()] else LOW
        slot = int(misses[side].argmax())
        # Rounded to the safe side, so that a user who copies it is not refused again.
        reached = 1000 * (highest[slot] if side == UP else -lowest[slot])
        return side, slot, (1 if side == UP else -1) * math.floor(reached + 1e-7) / 1000 + 0.0

    def _in_time(self, floor: Array, most_rise: Array) -> Array:
        """Raise a floor so that, rising as fast as it can, the level meets every later one."""
        if self.keep == 1 and most_rise.min() >= 0 and floor.min() == floor.max():
            return floor
        later = zip(floor[-2::-1].tolist(), most_rise[:0:-1].tolist(), strict=True)
        needed = accumulate(
            later, lambda x, step: max(step[0], (x - step[1]) / self.keep), initial=floor[-1]
        )
        return np.array(list(needed))[::-1]


def decayed(values: Array, keep: float) -> Array:
    """Return running sums along the last axis, in which each keeps a share of the one before."""
    if keep == 1:
        return np.cumsum(values, axis=-1)
    sums = np.array(values, float)
    for slot in range(1, sums.shape[-1]):
        sums[..., slot] += keep * sums[..., slot - 1]
    return sums


def _walk(
    pick: Callable[..., float], keep: float, start: float, steps: Array, limits: Array
) -> Array:
    """Return the levels after taking each step in turn, held to each slot's limit by `pick`."""
    pairs = zip(steps.tolist(), limits.tolist(), strict=True)
    return np.array(
        list(accumulate(pairs, lambda x, s: pick(keep * x + s[0], s[1]), initial=start))
    )[1:]
