"""The built-in algorithms' stored state, from each earlier version to the next."""

import numpy as np

from feederflex.agents.algorithms.state import Attributes

_ADMM_NAMES_OF_VERSION_2 = {
    "ease": "step_scale",
    "next_ease": "next_step_scale",
    "drift": "movement",
    "reviewed": "last_review",
    "lean": "gap_bias",
    "is_stale": "needs_refresh",
}


def pcpm_from_version_1(old: Attributes) -> Attributes:
    """It had no rating multipliers before there was AC flow."""
    return {"ratings": np.zeros(0)} | old


def admm_from_version_1(old: Attributes) -> Attributes:
    """It had one scale for all slots, which was part of every penalty."""
    slots = old["y"].shape[-1]
    kept = (
        "device_rho device_target own_rho own_target voltage_rho h g y children_h is_stale "
        "parent_y mean_setpoints mean_multipliers count flows"
    )
    new: Attributes = {"flows": None, "drift": np.zeros((2, slots)), "reviewed": [], "lean": 1.0}
    new |= {"ease": np.ones(slots), "next_ease": np.ones(slots)}
    return new | {name: old[name] for name in kept.split() if name in old}


def admm_from_version_2(old: Attributes) -> Attributes:
    """It had other names. So did version 1 of the asynchronous method."""
    return {_ADMM_NAMES_OF_VERSION_2.get(name, name): value for name, value in old.items()}


def phase_admm_from_version_1(old: Attributes) -> Attributes:
    return old | {"reactive_scale": 20.0}  # which was then a constant
