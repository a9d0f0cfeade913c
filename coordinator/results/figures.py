"""A band's figures for the summary, and what is proved of it in words."""

from decimal import ROUND_CEILING, Context
from math import ceil
from typing import cast

import numpy as np

from feederflex.coordinator.optimum import limits
from feederflex.coordinator.optimum.assessment import Assessment
from feederflex.coordinator.optimum.objective import Figures, objective_of
from feederflex.coordinator.results.summary import Summary
from feederflex.scenarios.arrays import KW_PER_MW, Array
from feederflex.scenarios.problem import Problem


def enter(summary: Summary, figures: Figures) -> None:
    """Add figures to a summary."""
    summary.update(cast(Summary, figures))


def band_figures(band: Assessment) -> Figures:
    """Return the widths, losses and any revenue. If the voltage collapses, the meter has none."""
    problem, setpoints = band.problem, band.setpoints
    device_kw = round(limits.width_kw(problem, setpoints), 6)
    figures: Figures = {
        "geomean_width_kw": device_kw,
        "device_width_kw": device_kw,
        "mean_loss_kw": None,
    }
    if problem.network_model.has_losses:
        up, low = limits.offered_edges_kw(problem, KW_PER_MW * setpoints)
        figures["geomean_width_kw"] = None
        if np.isfinite(up - low).all():
            figures["geomean_width_kw"] = round(limits.mean_width_kw(problem, up - low), 6)
            losses_kw = KW_PER_MW * limits.mean_losses(problem, setpoints)
            figures["mean_loss_kw"] = round(losses_kw, 6) + 0.0
    figures |= objective_of(problem).figures(setpoints)
    if figures["geomean_width_kw"] is not None:
        figures |= deadband_figures(problem, setpoints)
    return figures | {"voltage_breach_pu": round(band.voltage_breach_pu, 9)}


def deadband_figures(problem: Problem, setpoints: Array) -> Figures:
    """Return what the regulators' deadbands can do to the meter, and the margins for them."""
    network = problem.network()
    if (deadband_kw := network.deadband_kw(setpoints)) is None:
        return {}
    return {
        "deadband_kw": round(deadband_kw, 3),
        "voltage_margin_pu": round(float(network.voltage_places.margins_pu.max(initial=0.0)), 9),
        "rating_margin": round(float(network.rated_places.margins.max(initial=0.0)), 9),
    }


def proof_in_words(problem: Problem, tolerance: float) -> str:
    """Say what the agents know when they stop as converged."""
    phrases = problem.network_model.phrases
    return objective_of(problem).proof_in_words(tolerance) + phrases.of_optimum + phrases.of_limits


def safe_gap_in_words(problem: Problem, gap: float | None) -> str:
    """Say what is known of a safe band's distance from the optimum."""
    if gap is None:
        return "its gap to the optimum is not proved"
    subject, scope = objective_of(problem).proved_subject, problem.network_model.phrases.of_optimum
    return f"{subject} is proved within {percent_in_words(gap)} of the optimum{scope}"


def stated_gap(gap: float) -> float:
    """Round a gap up to a millionth, since the set-points in a folder are no finer."""
    return ceil(round(gap * 1e6, 6)) / 1e6


def percent_in_words(gap: float) -> str:
    """Give a gap to three figures, rounded up so that it stays true."""
    shown = Context(prec=3, rounding=ROUND_CEILING).create_decimal(f"{100 * stated_gap(gap):.4f}")
    return f"{shown.normalize():f}%"
