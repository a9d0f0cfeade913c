"""What meters would read on both trajectories, by the exact AC power flow."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from feederflex.agents.stopping.finding import RATING_ACCURACY, VOLTAGE_ACCURACY_PU
from feederflex.coordinator.analysis.band import Band
from feederflex.coordinator.optimum.firmness import firm_margins
from feederflex.coordinator.optimum.limits import limits_pu, line_name, line_rows, voltage_excess_pu
from feederflex.coordinator.optimum.wording import named_places, named_slots
from feederflex.coordinator.results.tables import Table, by_slot
from feederflex.scenarios.arrays import KW_PER_MW, LOW, UP, Array, P, Q, geomean
from feederflex.scenarios.networks.ac import AcNetwork
from feederflex.scenarios.networks.linear import LinearNetwork
from feederflex.scenarios.networks.network import Flow

ADVICE = 'for a band that holds in AC, set feeder.power_flow = "ac"'
_SIDE_NAMES = "upper", "lower"


@dataclass(frozen=True, eq=False)
class AcCheck:
    slots: Table  # ac.csv
    buses: Table  # ac_buses.csv
    figures: dict[str, float | None]  # each None unless the flow converged in every slot
    warnings: tuple[str, ...]  # of a linear run; in an AC run, the same things are faults

    @classmethod
    def of(cls, band: Band) -> Self:
        problem, model = band.problem, band.problem.network_model
        flow = problem.flow(band.setpoints, model if model.is_exact else AcNetwork)
        places = flow.network.voltage_places
        lowest, highest = places.extremes(flow.voltage_pu)
        metered, losses = KW_PER_MW * flow.meter, KW_PER_MW * flow.losses.sum(axis=0)
        solved = np.isfinite(losses)
        slots = _by_side(
            p_kw=metered[P], q_kvar=metered[Q], loss_kw=losses, v_min_pu=lowest, v_max_pu=highest
        )
        margins = firm_margins(problem, band.setpoints)
        withheld_kw = KW_PER_MW * margins.meter.sum(axis=0) if margins else 0.0
        width_kw = metered[P, UP] - metered[P, LOW] - withheld_kw
        figures = {
            "geomean_width_kw": geomean(width_kw, problem.weights),
            "peak_loss_kw": losses.max(),
            "v_min_pu": lowest.min(),
            "v_max_pu": highest.max(),
            "voltage_error_pu": np.nan,
        }
        labels, buses = {"bus": places.owners}, _by_side(v_pu=flow.voltage_pu)
        if model.has_phases:  # a row is a leg, which has no line, and there is no linear model
            labels["phases"] = places.phases
        else:
            buses |= _by_side(line_kva=KW_PER_MW * flow.loading, loss_kw=KW_PER_MW * flow.losses)
            linear = problem.flow(band.setpoints, LinearNetwork).voltage_pu
            figures["voltage_error_pu"] = np.abs(flow.voltage_pu - linear).max()
        warnings: tuple[str, ...] = ()
        if not model.is_exact:
            if (extremes := problem.extremes(band.setpoints)) is not band.setpoints:
                flow = problem.flow(extremes, AcNetwork)
            warnings = (
                *_collapses(np.isfinite(flow.losses.sum(axis=0))),
                *_voltage_breaches(band, flow),
                *_overloads(band, flow),
            )
        return cls(
            by_slot(band.scenario, {}, slots),
            by_slot(band.scenario, labels, buses),
            {
                name: round(float(value), 6) if solved.all() and not np.isnan(value) else None
                for name, value in figures.items()
            },
            warnings,
        )


def _by_side(**quantities: Array) -> dict[str, Array]:
    """Split each quantity [..., UP or LOW, slot], such as `v_pu`, into `v_up_pu` and `v_low_pu`."""
    columns = {}
    for name, values in quantities.items():
        stem, unit = name.rsplit("_", 1)
        rounded = values.round(9 if unit == "pu" else 6) + 0.0
        columns[f"{stem}_up_{unit}"] = rounded[..., UP, :]
        columns[f"{stem}_low_{unit}"] = rounded[..., LOW, :]
    return columns


def _collapses(solved: np.ndarray) -> Iterator[str]:
    for side, converged in zip(_SIDE_NAMES, solved, strict=True):
        if not converged.all():
            yield (
                f"the AC power flow did not converge on the {side} trajectory in "
                f"{_slots(~converged)}: the voltage may collapse there, and nothing was checked"
            )


def _voltage_breaches(band: Band, flow: Flow) -> Iterator[str]:
    (low, high), voltages = limits_pu(band.problem)[:, 1:], flow.voltage_pu[1:]
    names = list(band.problem.bus_index)[1:]
    above = np.nan_to_num(voltage_excess_pu(band.problem, flow.voltage_pu)[1:])
    for word, limit, excess in (("above", high, above), ("below", low, -above)):
        if (breached := excess > VOLTAGE_ACCURACY_PU).any():
            row, side, slot = np.unravel_index(excess.argmax(), excess.shape)
            buses = _worst_first(names, excess, VOLTAGE_ACCURACY_PU)
            passed = sorted(set(limit[breached.any(axis=(1, 2))].flat))
            value = f"{passed[0]:g} to {passed[-1]:g}" if len(passed) > 1 else f"{passed[0]:g}"
            yield (
                f"the AC voltage is {word} its limit of {value} pu at "
                f"{named_places('bus', buses)} in "
                f"{_slots(breached.any(axis=(0, 1)))}; it reaches {voltages[row, side, slot]:.4f} "
                f"pu at bus {names[row]} in slot {slot} of the {_SIDE_NAMES[side]} trajectory"
            )


def _overloads(band: Band, flow: Flow) -> Iterator[str]:
    every = band.scenario.feeder.lines
    loading = np.nan_to_num(KW_PER_MW * flow.loading[line_rows(band.scenario, band.problem)])
    ratings = np.reshape([line.rating_kva or np.inf for line in every], (-1, 1, 1))
    if (overloaded := loading > ratings * (1 + RATING_ACCURACY)).any():
        share = np.where(overloaded, loading / ratings, 0)
        row, side, slot = np.unravel_index(share.argmax(), share.shape)
        names = list(map(line_name, every))
        lines = _worst_first(names, share, 0)
        yield (
            f"the AC flow overloads {named_places('line', lines)} in "
            f"{_slots(overloaded.any(axis=(0, 1)))}; line {names[row]} carries "
            f"{loading[row, side, slot]:,.1f} kVA, {share[row, side, slot]:.1%} of its rating, "
            f"in slot {slot} of the {_SIDE_NAMES[side]} trajectory"
        )


def _worst_first(names: list[str], excess: Array, allowed: float) -> list[str]:
    worst = excess.max(axis=(1, 2))
    return [names[row] for row in np.argsort(-worst, kind="stable") if worst[row] > allowed]


def _slots(chosen: np.ndarray | np.bool_) -> str:
    return named_slots(np.flatnonzero(chosen).tolist())
