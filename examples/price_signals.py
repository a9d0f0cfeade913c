"""A method of one's own: devices follow prices, and prices follow the band and the voltages.

Run it with `feederflex run --algorithm examples/price_signals.py:PriceSignals`.
"""

from math import inf
from typing import ClassVar

import numpy as np

from feederflex import Algorithm, Iterate


class PriceSignals(Algorithm):
    parameters: ClassVar = {"voltage_step": (0, inf)}
    sweeps = True

    def __init__(self, site, params):
        super().__init__(site, params)
        # Constants begin with an underscore. Scaled so, they suit a feeder of any size.
        scale = site.power_scale
        self._device_steps = 0.3 * scale * site.devices.sizes.reshape(-1, 1, 1, 1)
        self._band_step = 0.3 / scale**2
        self._voltage_step = params.get("voltage_step", 0.1) / (scale * site.voltage_scale) ** 2
        # Everything else is state, which checkpoints save.
        self.setpoints = self.ahead = site.devices.widest()
        self.multipliers = self.earlier = np.zeros((2, site.slots))

    @staticmethod
    def fields(slots):
        pair = (2, slots)  # the upper and the lower trajectory
        return {"power": (2, *pair), "pressure": pair, "cost": (2, *pair), "voltage": pair}

    async def iterate(self, neighbours):
        site, line = self.site, self.site.line

        # Up: what this subtree injects, and how hard its voltages press on their limits.
        # Both are taken a step ahead, which damps the swings between devices and prices.
        power, pressure = site.fixed + self.ahead.sum(axis=0), 2 * self.multipliers - self.earlier
        self.earlier = self.multipliers
        for child, message in zip(site.children, await neighbours.from_children(), strict=True):
            power, pressure = power + message["power"], pressure + child.gain * message["pressure"]

        # Down: the voltage here, and the cost of injecting active and reactive power here.
        if line:
            neighbours.send_up({"power": power, "pressure": pressure})
            parent = await neighbours.from_parent()
            voltage = line.gain * parent["voltage"] + 2 * (line.r * power[0] + line.x * power[1])
            cost = parent["cost"] + np.array([2 * line.r * pressure, 2 * line.x * pressure])
            wanted = voltage + self.multipliers / self._voltage_step
            self.multipliers = self._voltage_step * (wanted - wanted.clip(site.v_min, site.v_max))
        else:  # the substation's multipliers price the band instead
            wanted = power[0] + self.multipliers / self._band_step
            nearest = site.utility.nearest(wanted, 1 / self._band_step)
            self.multipliers = self._band_step * (wanted - nearest)
            voltage = np.zeros_like(wanted)
            cost = np.array([self.multipliers, voltage])
        neighbours.send_down([{"cost": cost, "voltage": voltage}] * len(site.children))

        new = site.devices.project(self.setpoints - self._device_steps * cost)
        self.setpoints, self.ahead = new, 2 * new - self.setpoints
        return Iterate(new, self.multipliers if line else voltage)
