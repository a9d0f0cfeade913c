"""price_signals.py's method on an unbalanced feeder, where `site.phases` does the lines' algebra.

Run it with
`feederflex run ieee37-unbalanced --algorithm examples/price_signals_phases.py:PhasePriceSignals`.
"""

from math import inf
from typing import ClassVar

import numpy as np

from feederflex import Algorithm, Iterate


class PhasePriceSignals(Algorithm):
    parameters: ClassVar = {"limit_step": (0, inf)}
    sweeps = True
    supports = ("phases",)

    def __init__(self, site, params):
        super().__init__(site, params)
        if not site.phases:
            raise ValueError("it needs an unbalanced feeder; try price_signals_ac.py")
        self._device_steps = 0.3 * site.power_scale * site.devices.sizes.reshape(-1, 1, 1, 1)
        self._band_step = 0.1 / site.power_scale**2
        self._limit_steps = params.get("limit_step", 0.05) / site.phases.mobility
        self.setpoints = self.ahead = site.devices.widest()
        self.multipliers = self.earlier = np.zeros(site.limits_shape)
        self.band_costs = np.zeros((2, site.slots))

    @staticmethod
    def fields(slots):
        # The number of rows follows each line's conductors.
        return dict.fromkeys(("flow", "pressure", "voltage", "prices"), (-1, 2, slots))

    async def iterate(self, neighbours):
        site, phases = self.site, self.site.phases

        # Up: what this subtree injects, and how hard its limits press. Both are a step ahead.
        below = await neighbours.from_children()
        flow, arriving = phases.add_flows(self.ahead, [message["flow"] for message in below])
        predicted, self.earlier = 2 * self.multipliers - self.earlier, self.multipliers
        slope, pressure = phases.add_pressures(flow, predicted, [m["pressure"] for m in below])
        neighbours.send_up({"flow": arriving, "pressure": pressure})

        # Down: the voltage and the prices. The substation prices the band, which is the first row.
        above = await neighbours.from_parent()
        if not site.line:
            wanted = flow[0] + self.band_costs / self._band_step
            nearest = site.utility.nearest(wanted, 1 / self._band_step)
            self.band_costs = self._band_step * (wanted - nearest)
            above = {"voltage": None, "prices": phases.grid_prices(self.band_costs)}
        limited, voltage = phases.find_voltage(flow, above["voltage"])
        costs, prices = phases.find_prices(slope, above["prices"])
        neighbours.send_down([{"voltage": voltage, "prices": prices}] * len(below))

        wanted = limited + self.multipliers / self._limit_steps
        self.multipliers = self._limit_steps * (wanted - phases.within_limits(wanted))
        new = site.devices.project(self.setpoints - self._device_steps * costs)
        self.setpoints, self.ahead = new, 2 * new - self.setpoints
        return Iterate(new, self.multipliers)
