"""A band's figures for the summary, and what is proved of it in words."""

from decimal import ROUND_CEILING, Context
from math import ceil
from typing import cast

import numpy as np

from feederflex.coordinator.optimum import limits
from feederflex.coordinator.results.summary import Summary
from feederflex.scenarios.arrays import KW_PER_MW, Array
from feederflex.scenarios.problem import Problem
from feederflex.scenarios.utilities.registry import RESERVE, UTILITIES

LOCAL_PROOF = " for the convex model around this point, not globally; every limit holds in exact AC"


def band_figures(problem: Problem, setpoints: Array) -> Summary:
    """Set-points under which the voltage collapses have no reading at the meter, and no losses."""
    own = round(limits.width_kw(problem, setpoints), 6)
    metered: float | None = own
    losses = None
    if problem.network_model.has_losses:
        up, low = limits.metered_kw(problem, KW_PER_MW * setpoints)
        metered = None
        if np.isfinite(up - low).all():
            metered = round(limits.mean_width_kw(problem, up - low), 6)
            losses = round(KW_PER_MW * limits.mean_losses(problem, setpoints), 6) + 0.0
    breach_pu = round(float(np.abs(limits.voltage_excess_pu(problem, setpoints)).max()), 9)
    figures = {"geomean_width_kw": metered, "device_width_kw": own, "mean_loss_kw": losses}
    if problem.goal.market:
        figures["revenue"] = round(limits.merit(problem, setpoints), 6)
    return cast(Summary, figures | {"voltage_breach_pu": breach_pu})


def proof_in_words(utility: str, tolerance: float, is_ac: bool = False) -> str:
    """What the agents know when they stop as converged."""
    scope = LOCAL_PROOF if is_ac else ""
    if utility == RESERVE or UTILITIES[utility].maximises_geomean:
        what = "its revenue is " * (utility == "reserve")
        return f"{what}proved within {100 * tolerance:g}% of the optimum{scope}"
    percent = 100 * UTILITIES[utility].gap_share * tolerance
    return f"the utility, as an even width, is proved within {percent:g}% of its optimum{scope}"


def gap_in_words(gap: float | None, utility: str, is_ac: bool) -> str:
    """What is known of a safe band's distance from the optimum."""
    if gap is None:
        return "its gap to the optimum is not proved"
    subject = {"log": "it", "reserve": "its revenue"}.get(utility, "its utility, as an even width,")
    scope = " for the convex model around this point, not globally" * is_ac
    return f"{subject} is proved within {percent_in_words(gap)} of the optimum{scope}"


def stated_gap(gap: float) -> float:
    """Rounded up to a millionth, since the set-points in a folder are no finer."""
    return ceil(round(gap * 1e6, 6)) / 1e6


def percent_in_words(gap: float) -> str:
    """Rounded up, so that it stays true."""
    shown = Context(prec=3, rounding=ROUND_CEILING).create_decimal(f"{100 * stated_gap(gap):.4f}")
    return f"{shown.normalize():f}%"
