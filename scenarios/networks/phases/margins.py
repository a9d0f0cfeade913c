"""How far the regulators' deadbands move voltages and currents, by way of the loads beyond them.

A wiring's own margins cover the voltage that a relay holds. But loads that vary with that voltage
then draw another power, through every line back to the source. That moves those lines' currents
further, and the voltages of buses that have no regulator above them.
"""

from dataclasses import replace

import numpy as np

from feederflex.scenarios.arrays import Array, P, Phasors
from feederflex.scenarios.networks.phases.network import PhaseNetwork
from feederflex.scenarios.networks.phases.wiring import Wiring

# A band's flows are not the uncontrolled ones at which these moves are measured.
_VOLTAGE_FACTOR, _RATING_FACTOR = 1.5, 1.1
_NEGLIGIBLE_PU = 1e-5
_NEUTRAL_PU = 0.3  # a conductor nearer to earth than this is no phase
_WIDEST_RATING_MARGIN = 0.2


def with_measured_margins(network: PhaseNetwork, fallback: Array) -> list[Wiring]:
    """Return each bus's wiring, given the uncontrolled set-points [device, P or Q, slot].

    Each relay in turn goes to the top of its deadband, and the sizes of the moves add up. That is
    done at the highest demand, and at the median in case a tap is then at the end of its range.
    """
    count = len(network.regulators)
    order = np.argsort(fallback[:, P].clip(max=0).sum(axis=0), kind="stable")
    cases = fallback[:, :, order[[0, len(order) // 2]], None].repeat(count + 1, axis=3)
    flow = network.flow(cases, rest=np.eye(count, count + 1)[:, None])
    moves_pu = np.zeros(len(network.buses))
    np.maximum.at(moves_pu, network.voltage_places.rows, _total(np.abs(_changes(flow.voltage_pu))))

    parents = {row: parent for row, parent, _ in network.lines}
    wirings = []
    for row, wiring in enumerate(network.wirings):
        if not wiring.voltage_margin and moves_pu[row] > _NEGLIGIBLE_PU:
            wiring = replace(wiring, voltage_margin=_rounded(_VOLTAGE_FACTOR * moves_pu[row]))
        if row in parents and np.isfinite(wiring.feed.ratings).any():
            near = flow.phasors(parents[row])[list(wiring.feed.near)]
            voltages = np.concatenate([near, flow.phasors(row)])
            moved = _RATING_FACTOR * _rating_move(voltages, flow.currents(row), wiring.feed.ratings)
            if moved > wiring.rating_margin:
                wiring = replace(wiring, rating_margin=_rounded(min(moved, _WIDEST_RATING_MARGIN)))
        wirings.append(wiring)
    return wirings


def _rating_move(voltages: Phasors, currents: Phasors, ratings: Array) -> float:
    """Return the share by which a current at its rating could move. Arrays are [terminal, ...].

    The loads' part is the change in power. The rest of that current would be of constant power, and
    so moves against the voltage.
    """
    is_rated = np.isfinite(ratings)
    voltages, currents = voltages[is_rated], currents[is_rated]
    centred = voltages[..., -1:]
    is_phase = np.abs(centred) > _NEUTRAL_PU
    rise = np.where(is_phase, _changes(voltages), 0) / np.where(is_phase, centred, 1)
    by_loads = np.abs(_changes(currents) + currents[..., -1:] * rise.conj())
    return float(_total(by_loads / ratings[is_rated, None, None] + np.abs(rise.real)).max())


def _changes(values: np.ndarray) -> np.ndarray:
    """Return [..., regulator], from a case for each regulator and a last with none moved."""
    changes: np.ndarray = values[..., :-1] - values[..., -1:]
    return changes


def _total(moves: Array) -> Array:
    """Add up [row, slot, regulator], and take the worst slot. One that collapses counts as none."""
    worst: Array = np.nan_to_num(moves.sum(axis=-1)).max(axis=-1)
    return worst


def _rounded(margin: float) -> float:
    """So that a margin does not depend on how a platform rounds the power flow."""
    return round(float(margin), 6)
