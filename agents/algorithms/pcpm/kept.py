"""PCPM's part for the width that recharging stores keep back.

It is balanced at each bus like a third power, which lowers no voltage. So a bus with such a store
at or beyond it has more variables: its line's flow of that width, and then its own stores' shares.
It also has one more multiplier, β. At the substation this width joins the active power, so β is α.
"""

import numpy as np

from feederflex.agents.site import Site
from feederflex.protocol.messages import Fields, Shapes
from feederflex.scenarios.arrays import Array

FLOW, BETA = "kept", "beta"  # up, and down
LINE, DEVICES = 0, slice(1, None)  # rows of the variables


def shapes(slots: int) -> Shapes:
    return {FLOW: (2, slots), BETA: (2, slots)}


def first_point(site: Site, children: list[Fields], earlier: list[Array]) -> list[Array]:
    """Return the variables and β to begin with, or nothing if the bus has no part in this."""
    if not (site.devices.has_kept or any(FLOW in message for message in children)):
        return []
    fresh = np.zeros((1 + len(site.devices), 2, site.slots)), np.zeros((2, site.slots))
    variables, beta = earlier or fresh
    variables[LINE] = 0.0
    if site.line:
        variables[LINE] = -residual(variables, children)
    return [variables, beta]


def residual(variables: Array, children: list[Fields]) -> Array:
    """Return how far the bus's balance is from holding."""
    missed: Array = variables.sum(axis=0) - sum(message.get(FLOW, 0.0) for message in children)
    return missed


def descended(site: Site, variables: Array, steps: Array, own: Array, above: Array) -> Array:
    """Return the variables after a gradient step, from the bus's predicted β and its parent's."""
    new = variables.copy()
    new[LINE] -= steps[LINE] * (own - above)
    new[DEVICES] -= (steps[DEVICES] * site.devices.recharges)[:, None, None] * own
    return new
