"""What a firm band keeps clear of its edges and of the feeder's limits, by the true power flow.

`scenarios.networks.days` says which days are tried, and how the margins follow from them.
"""

from functools import lru_cache

import numpy as np

from feederflex.scenarios.arrays import SIDES, Array, P
from feederflex.scenarios.networks import days
from feederflex.scenarios.networks.days import FirmMargins
from feederflex.scenarios.problem import Problem


def firm_margins(problem: Problem, setpoints: Array | None) -> FirmMargins | None:
    """Return the margins for set-points [device, P or Q, ..., trajectory, slot], if any are needed.

    Only the edges count, which come first. With None, they are those of the uncontrolled feeder.
    """
    if not problem.deviations:
        return None
    edges = problem.setpoints_from({}) if setpoints is None else setpoints[..., :2, :]
    return _margins(problem, edges.tobytes(), edges.shape)


def unmetered(problem: Problem, setpoints: Array | None) -> Array:
    """Return how the other days' losses move each firm edge, with the sign of more losses."""
    margins = firm_margins(problem, setpoints)
    moved: Array = SIDES * ((margins.meter if margins else 0.0) - problem.withheld)
    return moved


@lru_cache(maxsize=2)  # one band is assessed in several ways
def _margins(problem: Problem, data: bytes, shape: tuple[int, ...]) -> FirmMargins:
    edges = np.frombuffer(data).reshape(shape)
    rows = [row for row, device in enumerate(problem.devices) if device.id in problem.deviations]
    deviations = np.stack([problem.deviations[problem.devices[row].id] for row in rows], axis=2)
    moving = deviations[deviations.any(axis=(1, 2, 3, 4))]

    voltages, phasors, meters = [], [], []
    for day in days.on_trial_days(moving):
        powers = edges.copy()
        powers[rows] += np.expand_dims(day, tuple(range(2, len(shape) - 1)))
        flow = problem.flow(powers)
        voltages.append(flow.voltage)
        phasors.append(flow.rated_phasors)
        meters.append(flow.meter[P])

    by_place = days.rating_margin(np.array(phasors)).max(axis=1)
    by_line = np.zeros((len(problem.buses), *by_place.shape[1:]))
    np.fmax.at(by_line, problem.network().rated_places.rows, by_place)
    meter = days.meter_margins(np.array(meters))
    collapses = np.asarray(np.isnan(meter).any(axis=-2))
    return FirmMargins(
        voltage=np.nan_to_num(days.voltage_margins(np.array(voltages))),
        rating=by_line,
        meter=np.where(np.isnan(meter), problem.withheld, meter),
        collapses=collapses,
    )
