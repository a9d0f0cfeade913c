"""`verify --against`: the band, as judged by the tool that its feeder came from.

The tool solves its own file, with the set-points of both edges and of requests between them. Limits
are judged with its controls at work. With the taps held at the run's, it should agree with the run.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from feederflex.agents.stopping.finding import RATING_ACCURACY, VOLTAGE_ACCURACY_PU
from feederflex.coordinator.analysis.band import Band
from feederflex.coordinator.optimum.wording import named_places, named_slots
from feederflex.scenarios.arrays import KW_PER_MW, Array
from feederflex.scenarios.exporters.readings import Place, Readings, Replay
from feederflex.scenarios.exporters.tools import replay
from feederflex.scenarios.networks.network import Flow

METER_ACCURACY_KW = 0.1
_LARGE = 25_000  # in buses times slots: above this, fewer requests and earlier taps are tried


@dataclass(frozen=True)
class Against:
    faults: list[str]
    otherwise: str  # what holds if there are none
    figures: dict[str, Any]
    warnings: list[str]

    @classmethod
    def of(cls, band: Band, path: Path, seed: int) -> Self:
        problem, (up, low) = band.problem, band.edges_kw
        is_large = len(problem.buses) * len(up) > _LARGE
        fixed = [1.0, 0.0, 0.5] if is_large else [1.0, 0.0, 0.25, 0.5, 0.75]
        drawn = np.random.default_rng(seed).random(len(up))
        shares = np.vstack([np.outer(fixed, np.ones_like(up)), drawn])
        requests_kw = low + shares * (up - low)
        kw = band.follow(requests_kw, slice(None)).reshape(len(band.kw), 2, shares.size)
        ours = problem.flow(kw / KW_PER_MW)
        names = [regulator.name for regulator in problem.network().regulators]
        taps = dict(zip(names, ours.taps, strict=True))
        played = replay(path, band.scenario, kw, taps, starts=2 if is_large else 4, seed=seed)

        judge = _Judge(band, played, shares)
        figures = {"file": str(path), "tool": played.tool, "requests": len(shares)}
        figures |= judge.figures(ours, requests_kw.ravel())
        otherwise = (
            f"every limit holds in {played.tool}, on both edges and "
            f"{len(shares) - 2} requests between them"
        )
        if played.at_work:
            otherwise += f", with its regulators at work from {len(played.at_work)} earlier taps"
        warnings = [*played.warnings, *_disagreements(band, figures)]
        return cls(
            [f"in {played.tool}, {fault}" for fault in judge.faults()],
            otherwise,
            figures,
            [f"{path}: {warning}" for warning in warnings],
        )


def _disagreements(band: Band, figures: dict[str, Any]) -> Iterator[str]:
    error_pu, error_kw = figures["voltage_error_pu"], figures["held_meter_error_kw"]
    if error_kw is None or not band.problem.network_model.is_exact:
        return
    if error_kw > METER_ACCURACY_KW or (error_pu or 0) > VOLTAGE_ACCURACY_PU:
        cause = "has it changed since it was imported, or was only a part of it imported?"
        if not band.scenario.feeder.is_unbalanced:
            cause = "a balanced run knows no phases, and takes loads and shunts at constant power"
        yield (
            f"with the same taps, its power flow is up to {error_pu or 0:.4f} pu and "
            f"{error_kw:,.2f} kW from the run's; {cause}"
        )


class _Judge:
    def __init__(self, band: Band, played: Replay, shares: Array) -> None:
        self._played, self._shares = played, shares
        self._rounds: list[Readings] = played.at_work or [x for x in [played.held] if x]
        buses = [band.problem.buses[band.problem.bus_index[bus]] for bus, _ in played.places]
        squared = np.reshape([(bus.v_min, bus.v_max) for bus in buses], (-1, 2))
        self._low_pu, self._high_pu = np.sqrt(squared).T[:, :, None]
        # By place and case, over all rounds. They pass over a round that has no solution.
        self._lowest = np.fmin.reduce([x.voltage_pu for x in self._rounds])
        self._highest = np.fmax.reduce([x.voltage_pu for x in self._rounds])
        self._loading = np.nan_to_num([x.loading for x in self._rounds])

    def faults(self) -> Iterator[str]:
        unsolved = np.isnan([x.meter_kw for x in self._rounds]).any(axis=0)
        if unsolved.any():
            yield f"no power flow is found in {self._slots(unsolved)}"
        yield from self._voltage_faults("below", self._lowest, self._low_pu)
        yield from self._voltage_faults("above", self._highest, self._high_pu)
        if (overloaded := self._loading > 1 + RATING_ACCURACY).any():
            yield (
                f"a rating is passed in {self._slots(overloaded.any(axis=0))}, by up to "
                f"{self._loading.max() - 1:.1%} in {self._fullest()}"
            )

    def figures(self, ours: Flow, requests_kw: Array) -> dict[str, Any]:
        held, played = self._played.held, self._played
        excess = np.fmax(self._low_pu - self._lowest, self._highest - self._high_pu)
        lowest, highest = _largest(-self._lowest), _largest(self._highest)
        is_rated = bool(self._loading.any())
        misses = [np.abs(x.meter_kw - requests_kw) for x in self._rounds]
        errors = np.abs(held.voltage_pu - _at_places(ours, played.places)) if held else None
        return {
            "v_min_pu": None if lowest is None else abs(lowest),
            "v_min_at": None if lowest is None else self._where(-self._lowest),
            "v_max_pu": highest,
            "v_max_at": None if highest is None else self._where(self._highest),
            "voltage_breach_pu": _largest(excess.clip(0)),
            "loading": _largest(self._loading) if is_rated else None,
            "loading_at": self._fullest() if is_rated else None,
            "meter_error_kw": _largest(np.array(misses)),
            "held_meter_error_kw": held and _largest(np.abs(held.meter_kw - requests_kw)),
            "voltage_error_pu": None if errors is None else _largest(errors),
        }

    def _voltage_faults(self, side: str, voltages: Array, limits: Array) -> Iterator[str]:
        excess = np.nan_to_num(voltages - limits if side == "above" else limits - voltages)
        if not (breached := excess > VOLTAGE_ACCURACY_PU).any():
            return
        worst_first = np.argsort(-excess.max(axis=1), kind="stable")
        names = [_name(self._played.places[row]) for row in worst_first if breached[row].any()]
        row, case = np.unravel_index(excess.argmax(), excess.shape)
        yield (
            f"the voltage is {side} its limit at {named_places('bus', names)} in "
            f"{self._slots(breached.any(axis=0))}, and reaches {voltages[row, case]:.4f} pu "
            f"against {limits[row, 0]:g} at {self._where(excess)}"
        )

    def _where(self, values: Array) -> str:
        """Name the place and case of the largest value."""
        row, case = np.unravel_index(np.nanargmax(values), values.shape)
        return f"bus {_name(self._played.places[row])} {self._when(int(case))}"

    def _fullest(self) -> str:
        round, case = np.unravel_index(self._loading.argmax(), self._loading.shape)
        return f"{self._rounds[round].fullest[case]} {self._when(int(case))}"

    def _when(self, case: int) -> str:
        share = float(self._shares.flat[case])
        edge = {1.0: "on the upper edge", 0.0: "on the lower edge"}.get(share)
        return f"in slot {case % self._shares.shape[1]}, {edge or f'{share:.0%} up the band'}"

    def _slots(self, cases: Any) -> str:
        return named_slots(np.flatnonzero(cases.reshape(self._shares.shape).any(axis=0)).tolist())


def _at_places(flow: Flow, places: list[Place]) -> Array:
    """Return our voltages where the tool read its own. A balanced flow has one for all phases."""
    own = flow.network.voltage_places
    ours = list(map(Place, own.owners, own.phases))
    if ours == places:  # of which two may share a name, as one to the neutral and one to earth do
        return flow.voltage_pu
    rows = {place: row for row, place in enumerate(ours)}
    return flow.voltage_pu[[rows[x if x in rows else Place(x.bus, "")] for x in places]]


def _name(place: Place) -> str:
    return f"{place.bus} (phase {place.phases})" if place.phases else place.bus


def _largest(values: Array) -> float | None:
    known = values[np.isfinite(values)]
    return round(float(known.max()), 9) if known.size else None
