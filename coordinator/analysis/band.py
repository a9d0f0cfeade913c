"""A run's two trajectories as numbers, and Theorem 1's way to any power between them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from feederflex.agents.delivery import recharging_powers
from feederflex.coordinator.optimum.assessment import Assessment, assess
from feederflex.coordinator.optimum.limits import metered_kw, offered_edges_kw
from feederflex.coordinator.results.folder import SUMMARY
from feederflex.coordinator.results.result import Result
from feederflex.coordinator.results.tables import (
    SETPOINT_COLUMNS,
    by_slot,
    device_labels,
    setpoints_kw,
)
from feederflex.scenarios.arrays import KW_PER_MW, LOW, UP, Array, P
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.schema import LARGEST
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem

_AIM_KW, _MOST_STEPS = 1e-4, 40  # in meeting a request at the meter


@dataclass(frozen=True, eq=False)
class Band:
    scenario: Scenario
    problem: Problem  # with any lost buses at their fallback
    kw: Array  # [device, P or Q, UP or LOW, slot]

    @classmethod
    def of(cls, result: Result) -> Self:
        """Read devices.csv, whose every row must be in its place and hold numbers."""
        scenario, table, path = result.scenario, result.devices, result.folder / "devices.csv"
        problem, lost = result.problem, result.summary["lost"]
        if not isinstance(lost, list) or not all(
            isinstance(bus, str) and bus in problem.bus_index for bus in lost
        ):
            raise InputError(f"{result.folder / SUMMARY}: lost: is not a list of the run's buses")
        if not table:
            raise InputError(f"{path}: no such file")
        shape = (len(problem.devices), scenario.profiles.slots)
        labels = by_slot(scenario, device_labels(problem), {"": np.empty(shape)})
        wrong = {name: table[name] != labels[name] for name in ("device", "bus", "slot")}
        wrong |= {name: ~(np.abs(table[name]) < LARGEST**2) for name in SETPOINT_COLUMNS}
        for name, rows in wrong.items():
            if rows.any():
                row = int(rows.argmax())
                needed = labels[name][row] if name in labels else "a power"
                raise InputError(
                    f"{path}, line {row + 2}: {name}: is {table[name][row]}, not {needed}"
                )
        return cls(scenario, problem.with_fallback(lost), setpoints_kw(table, problem))

    @cached_property
    def setpoints(self) -> Array:
        return self.kw / KW_PER_MW

    @cached_property
    def assessment(self) -> Assessment:
        return assess(self.scenario, self.problem, self.setpoints)

    @cached_property
    def edges_kw(self) -> Array:
        """(7), at the meter: [UP or LOW, slot]."""
        return offered_edges_kw(self.problem, self.kw)

    @cached_property
    def _reach_kw(self) -> Array:
        """The meter with the devices on either edge. A firm band lies inside that."""
        return metered_kw(self.problem, self.kw) if self.problem.deviations else self.edges_kw

    def excess_kw(self, requests_kw: Array, slots: slice) -> Array:
        """Return how far requests lie above (+) or below (-) the band."""
        up, low = self.edges_kw[:, slots]
        excess: Array = requests_kw - requests_kw.clip(np.minimum(up, low), np.maximum(up, low))
        return excess

    @cached_property
    def crossing_kw(self) -> Array:
        """By slot, how far the trajectories of the stores that recharge in it have crossed."""
        rows = [row for row, device in enumerate(self.problem.devices) if device.recharges]
        crossing: Array = (self.kw[rows, P, LOW] - self.kw[rows, P, UP]).clip(0).sum(axis=0)
        return crossing

    def follow(self, requests_kw: Array, slots: slice, earlier_kw: Array | None = None) -> Array:
        """Return kW and kvar [device, P or Q, request, slot] for requests [request, slot].

        Every device goes the same share of the way from its lower set-point to its upper one
        (Theorem 1). Losses bend the meter's reading, so that share is then corrected by false
        position, with the Illinois rule.

        A store that recharges goes by its level instead. So each row of requests is then a
        sequence, which follows the active powers `earlier_kw`: [device, slot] from the first slot.
        """
        if not self.crossing_kw[slots].any():
            return self._meet(requests_kw, self.kw[:, :, :, None, slots], self._reach_kw[:, slots])
        first, end, _ = slots.indices(self.kw.shape[-1])
        kw = np.zeros((len(self.kw), 2, len(requests_kw), end))
        if earlier_kw is not None:
            kw[:, P, :, :first] = earlier_kw[:, None, :first]
        for slot in range(first, end):
            now, planned_kw = slice(slot, slot + 1), self.kw[:, P, :, : slot + 1]
            pair = self.kw[:, :, :, None, now].repeat(len(requests_kw), axis=3)
            given_kw = kw[:, P, :, :slot]
            for row, own in recharging_powers(self.problem.devices, planned_kw, given_kw).items():
                pair[row, P] = own[:, None]
            wanted = requests_kw[:, slot - first, None]
            wanted = wanted - self.excess_kw(wanted, now)
            kw[..., now] = self._meet(wanted, pair, metered_kw(self.problem, pair))
        return kw[..., first:]

    def _meet(self, requests_kw: Array, pair: Array, edges_kw: Array) -> Array:
        """Meet requests by mixing a pair: [device, P or Q, UP or LOW, request, slot]."""
        (up, low), upper, lower = edges_kw, pair[:, :, UP], pair[:, :, LOW]

        def mixed(share: Array) -> Array:
            return np.asarray(lower + share * (upper - lower))

        share = _ratio(requests_kw - low, up - low).clip(0, 1)
        wanted = low + share * (up - low)
        kept, kept_miss = np.zeros_like(share), low - wanted
        last, last_miss = np.ones_like(share), up - wanted
        kw = mixed(share)
        is_missed = (share > 0) & (share < 1)  # on an edge, the meter's reading is known
        for _ in range(_MOST_STEPS):
            miss = np.zeros_like(share)
            if is_missed.any():
                miss[is_missed] = metered_kw(self.problem, kw[:, :, is_missed]) - wanted[is_missed]
            is_missed = np.abs(miss) > _AIM_KW
            if not is_missed.any():
                break
            crossed = miss * last_miss < 0
            kept = np.where(crossed, last, kept)
            kept_miss = np.where(crossed, last_miss, kept_miss / 2)
            last, last_miss = share, miss
            step = _ratio(miss, miss - kept_miss) * (kept - share)
            share = np.where(is_missed, share + step, share)
            kw = mixed(share)
        return kw


def has_band(result: Result) -> bool:
    """Return whether a run's tables hold a band that keeps every limit.

    A day that was interrupted is not deliverable as a whole, but it has the band of its first plan.
    """
    return result.deliverable or (result.status == "interrupted" and bool(result.operation))


def _ratio(part: Array, whole: Array) -> Array:
    return np.asarray(np.divide(part, whole, out=np.zeros_like(part), where=whole != 0))
