"""PCPM with the paper's Remark 1: a battery's dynamics get multipliers, so slots are separate.

Each store gains a variable e, the energy used by the end of each slot, which (6a) bounds, and a
multiplier κ for e[t] - keep·e[t-1] - p[t] = 0. Both stay at its bus, so the messages are those of
PCPM. A store with losses has no such equation, and stays whole.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from feederflex.agents.algorithms import upgrades
from feederflex.agents.algorithms.pcpm.bus_problem import DEVICES, BusProblem, Predicted
from feederflex.agents.algorithms.pcpm.method import STATE, Pcpm, diagonal_steps, primal_weight
from feederflex.agents.algorithms.state import Stored
from feederflex.agents.projection.devices import Devices
from feederflex.agents.site import Site
from feederflex.scenarios.arrays import LOW, UP, Array
from feederflex.scenarios.devices.limits import Device

# The weight of the dynamics against the power balance, and e's scale against p's, per slot.
DYNAMICS_WEIGHT, ENERGY_SCALE = 3.0, 0.1


class PcpmSplit(Pcpm):
    supports = Pcpm.supports - {"recharge"}
    _stored = Stored(2, STATE, {1: upgrades.pcpm_from_version_1})

    def __init__(self, site: Site, params: Mapping[str, Any]) -> None:
        stores = {
            index: d.store
            for index, d in enumerate(site.devices.limits)
            if d.store and _is_linear(d)
        }
        indices = list(stores)
        self._rows = np.array([DEVICES.start + 2 * index for index in indices], int)
        super().__init__(site, params)
        rooms = np.reshape([store.rooms for store in stores.values()], (-1, 2, 1, site.slots))
        self._least, self._most = -rooms[:, LOW], rooms[:, UP]
        self._keep = np.reshape([store.keep for store in stores.values()], (-1, 1, 1))

        omega = primal_weight(site)
        power = site.devices.sizes[indices].reshape(-1, 1, 1) / site.power_scale
        energy = max(1.0, ENERGY_SCALE * site.slots) * power
        self._energy_step = omega * energy / (2 * DYNAMICS_WEIGHT)
        self._kappa_step = DYNAMICS_WEIGHT / (omega * (power + 2 * energy))
        if any(self._steps_given):
            self._energy_step[:], self._kappa_step[:] = self._steps_given
        used = self.point[0][self._rows]
        for own, store in zip(used, stores.values(), strict=True):
            own[...] = store.used(own)
        self.point += [used, np.zeros_like(used)]

    def _solve(self, previous: Array, predicted: Predicted) -> tuple[Array, Array, list[Array]]:
        used, kappa = self.point[2:]
        if len(self._rows):
            step = self._kappa_step * (used - self._keep * _shifted(used, 1) - previous[self._rows])
            kappa = kappa + step
            price = kappa + step  # predicted as in (16)
            used = used + self._energy_step * (self._keep * _shifted(price, -1) - price)
            used = used.clip(self._least, self._most)
            # A term -κ̂·p in (18) is the same as moving the point that p stays near.
            previous = previous.copy()
            previous[self._rows] += self._primal_steps[self._rows, None, None] * price
        return *self._problem.solve(previous, predicted), [used, kappa]

    def _bus_problem(self, site: Site) -> BusProblem:
        """Without its charge limits, a store is an inverter or a load like any other."""
        own = site.devices
        limits = [replace(d, store=None) if _is_linear(d) else d for d in own.limits]
        devices = Devices(limits, site.slots, own.order_reactive, own.solver)
        devices.warm_starts = own.warm_starts  # which a checkpoint saves
        return super()._bus_problem(replace(site, devices=devices))

    def _steps(self) -> tuple[Array, Array]:
        primal, dual = diagonal_steps(self.site)
        primal[[*self._rows, *self._rows + 1]] /= 1 + DYNAMICS_WEIGHT
        return primal, dual


def _is_linear(device: Device) -> bool:
    return device.store is not None and device.store.loss == 1


def _shifted(values: Array, slots: int) -> Array:
    """Return the values moved later by 1 slot or by -1, with zero in the slot that is left."""
    shifted = np.roll(values, slots, axis=-1)
    shifted[..., min(slots, 0)] = 0
    return shifted
