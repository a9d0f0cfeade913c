"""The stopping check: a bound from duality, which holds for any algorithm's iterate.

**The idea.** Put a price on width in each slot, and take the algorithm's multipliers as prices on
the feeder's limits. Each bus can then work out alone the most that its devices could earn. No band
within the limits earns more than the sum of those, which bounds the optimum. When the iterate meets
every limit and is near enough to that bound, the agents stop. Poor prices give a loose bound, but
never a false one. docs/explanation/mathematics.md has the proof.

**The passes.** A check looks at one iterate, of which every bus keeps a copy. It makes two reduces
and two broadcasts over the tree:

1. Up: each subtree's injection and voltage multipliers.
2. Down: each bus's voltage, and the prices to try.
3. Up: each subtree's best earnings, its worst breach, and the trim that would make it safe.
4. Down: the substation's verdict, with the iteration to check next or to stop after.

**The timing.** The algorithm does not wait for a check. A pass's message is a *note*, which rides
on the next iteration message to that neighbour. So this class never blocks: `offer` gives it each
iterate, `hear` gives it each note, and it makes whichever passes it then can.

The network model's sweep does most of passes 1 and 2. `judge` reaches the verdict.
"""

import dataclasses
import functools
from math import ceil, log2
from typing import get_args

import numpy as np

from feederflex.agents.algorithms.base import Algorithm, Iterate
from feederflex.agents.objective.base import EdgeTerms, SubstationObjective
from feederflex.agents.options import TOLERANCE
from feederflex.agents.site import Site
from feederflex.agents.stopping import (
    closure,
    day_sweep,
    evidence,
    judge,
    notes,
    recharging,
    trimming,
)
from feederflex.agents.stopping.ac_sweep import AcSweep
from feederflex.agents.stopping.finding import Finding, Verdict
from feederflex.agents.stopping.network_sweep import Corrected, LosslessSweep, NetworkSweep
from feederflex.agents.stopping.notes import unless_zero
from feederflex.agents.stopping.phase_sweep import PhaseSweep
from feederflex.agents.stopping.schedule import Schedule
from feederflex.agents.stopping.state import CheckState
from feederflex.protocol.encodings import coarse
from feederflex.protocol.messages import Diverged, Fields, Shapes
from feederflex.scenarios.arrays import KEPT, LOW, UP, Array, P

SWEEPS: dict[str, type[NetworkSweep]] = {
    "linear": LosslessSweep,
    "ac": AcSweep,
    "phases": PhaseSweep,
}

_VERDICTS: tuple[Verdict, ...] = get_args(Verdict)
_NEVER = 2**52  # as an iteration
# Aiming beyond a baseline ends a run sooner. It may cost this share of the tolerance, and is never
# more than this share of the power scale.
_MARGIN_COST, _WIDEST_MARGIN = 0.2, 1e-3
_WILD_SETPOINT = 1e6  # in sizes of the bus's devices


def shapes(slots: int) -> Shapes:
    """Return every field that a note may have."""
    found = {**notes.shapes(slots), **day_sweep.shapes(slots)}
    for sweep in SWEEPS.values():
        found |= sweep.shapes(slots)
    return found


class StoppingCheck:
    def __init__(
        self,
        site: Site,
        method: type[Algorithm],
        start: int,
        limit: int,
        tolerance: float,
        proves_prices: bool = False,
    ) -> None:
        """With `proves_prices`, the algorithm's own prices must prove the gap, for `--values`."""
        self._site, self._tolerance, self._proves_prices = site, tolerance, proves_prices
        self._schedule = Schedule(site, method, start, limit)
        self._sweep = SWEEPS[site.power_flow](site)
        self._days = day_sweep.DAY_SWEEPS[site.power_flow](site) if site.days else None
        # Any prices prove a bound. Rounding loosens it by far less than the tolerance.
        self._price_digits = max(site.digits, ceil(-log2(tolerance / 64)) if tolerance else 0)
        self._parent = [site.line.parent] if site.line else []
        self._children = [branch.child for branch in site.children]
        # If the algorithm is asynchronous, only the substation's count means anything. Any other
        # bus gives the iterate that it has when its turn comes, and stops when it is told to.
        self._follows_notes = method.asynchronous and site.line is not None
        self.state = CheckState(
            due=self._schedule.first,
            last=_NEVER if self._follows_notes else self._schedule.limit,
            warm_starts=[
                [projector.new_warm_start() for projector in site.devices.projectors]
                for _ in range(evidence.ROWS)
            ],
        )
        self.iteration = start  # the one under way
        self._finished = start
        self._latest: Iterate | None = None
        self._latest_ratings: Array | None = None

    @property
    def voltage(self) -> Array | None:
        """The squared voltage at the last check, for the live page."""
        return self._sweep.voltage

    @property
    def loading(self) -> Array | None:
        return self._sweep.loading

    @property
    def taps(self) -> Array | None:
        return self._sweep.taps

    @property
    def awaited(self) -> list[str]:
        """The neighbours whose notes the next pass still needs."""
        return [name for name in self._senders if name not in self.state.heard]

    def restore(self, state: CheckState) -> None:
        self.state = state
        if objective := self._site.utility:
            objective.edge_terms = EdgeTerms(*state.edges)
            if state.findings:
                objective.close(state.findings[-1].closed)

    def offer(self, iteration: int, iterate: Iterate, ratings: Array | None = None) -> None:
        """Take the iterate that has just been computed, with its line's rating multipliers."""
        self._finished, self._latest, self._latest_ratings = iteration, iterate, ratings
        if (iteration >= self.state.due or self._follows_notes) and not self.state.taken:
            self._advance()
        self.tell_algorithm()

    def hear(self, sender: str, note: Fields) -> None:
        self.state.heard[sender] = note
        self._advance()

    def tell_algorithm(self) -> None:
        """Let the site show what the last check found of the flow. Call it between iterations."""
        self._sweep.tell_algorithm(self.state)

    def _advance(self) -> None:
        """Make every pass for which the iterate and the notes are there."""
        state = self.state
        passes = (self._sum_flows, self._set_prices, self._sum_evidence, self._decide)
        while state.verdict == "undecided":
            if not (state.taken or self._take_iterate()) or self.awaited:
                return
            passes[state.stage]([state.heard.pop(name) for name in self._senders])
            state.stage = (state.stage + 1) % len(passes)

    def _take_iterate(self) -> bool:
        """Keep a copy of the latest iterate, if it is the one to check. Return whether it is."""
        state = self.state
        is_early = bool(self.awaited) if self._follows_notes else self._finished < state.due
        if self._latest is None or is_early:
            return False
        setpoints, multipliers, prices = self._latest
        prices = None if prices is None else prices.copy()
        state.iterate = (self._within_devices(setpoints), np.array(multipliers, float), prices)
        state.taken, state.ratings = True, self._latest_ratings
        return True

    def _within_devices(self, setpoints: Array) -> Array:
        """Project onto the devices' limits, which an algorithm need meet only in the end."""
        devices, allowed = self._site.devices, np.array(setpoints, float)
        if not np.abs(allowed).max(initial=0) <= _WILD_SETPOINT * devices.sizes.sum():
            raise Diverged("setpoints")
        for own, projector in zip(allowed, devices.projectors, strict=True):
            rows = own[: projector.rows]
            rows[...] = projector.project(rows, projector.new_warm_start())
        return allowed

    def _sum_flows(self, children: list[Fields]) -> None:
        """Pass 1, up."""
        site, state, iterate = self._site, self.state, self._iterate
        injection = iterate.setpoints[:, :KEPT].sum(axis=0) + site.fixed
        for note in children:
            injection = injection + note[notes.INJECTION]
        state.flows = {notes.INJECTION: injection}
        state.flows |= recharging.report_up(site.devices, iterate.setpoints, children)
        state.flows |= self._sweep.report_up(state, children)
        of_days = self._days.report_up(state, children) if self._days else {}
        self._send(self._parent, state.flows | of_days)

    def _set_prices(self, parent: list[Fields]) -> None:
        """Pass 2, down. This bus then works out its own share of pass 3."""
        site, state = self._site, self.state
        of_days = self._days.pass_down(state, parent[0] if parent else None) if self._days else {}
        if site.line:
            (heard,) = parent
            # The probe is one more trial price, which `closure` explains.
            prices, probe = heard[notes.PRICES][: judge.CANDIDATES], heard.get(notes.PROBE)
            corrected = self._sweep.across_line(state, heard)
            edge_prices = heard.get(notes.EDGE_PRICES)
        else:
            corrected = self._choose_prices()
            assert state.prices is not None
            prices, probe = state.prices, state.probe
            edge_prices = self._objective.edge_terms.prices
        point = corrected.point
        note = corrected.note | of_days | {notes.PRICES: prices}
        if probe is not None:
            note[notes.PROBE] = probe
        if edge_prices is not None and notes.KEPT in state.flows:
            note[notes.EDGE_PRICES] = edge_prices
        self._send(self._children, note)

        setpoints, of_edges = self._iterate.setpoints, note.get(notes.EDGE_PRICES, 0.0)
        own = evidence.of_bus(site, point, setpoints, prices, probe, state.warm_starts, of_edges)
        state.own_sums = corrected.evidence | own
        if self._proves_prices:
            per_price = site.utility.result_per_price(self._offered) if site.utility else 0.0
            state.priced = evidence.priced(point, prices[-1], per_price)

    def _choose_prices(self) -> Corrected:
        """At the substation, enter the prices to try in the state, and begin the sweep's pass."""
        site, state, objective = self._site, self.state, self._objective
        checks, guess = len(state.findings), self._iterate.width_prices
        congestion = np.zeros((2, 2, site.slots))
        if guess is not None or objective.prices_each_edge:
            by_edge = congestion[P] + (0.0 if guess is None else guess)
            guess, edge_prices = objective.split_prices(
                by_edge, 0 if self._proves_prices else checks
            )
            congestion[P] = 0.0 if edge_prices is None else edge_prices
            if objective.prices_each_edge:
                self._renew_edge_terms(edge_prices, congestion[P])
        if objective.orders_edges and not objective.prices_each_edge:
            state.edges = (self._losses, None, 0.0)
            objective.edge_terms = EdgeTerms(*state.edges)
        candidates = judge.candidate_prices(objective, self._width, guess)
        state.prices = coarse(candidates, self._price_digits)
        state.probe = closure.probe(objective, self._width, guess, checks)
        corrected = self._sweep.at_substation(state, congestion, self._offered)
        earnings = corrected.point.line_earnings - (congestion[P] * state.days_unmetered).sum(
            axis=0
        )
        return corrected._replace(
            point=dataclasses.replace(corrected.point, line_earnings=earnings)
        )

    def _renew_edge_terms(self, prices: Array | None, congestion: Array) -> None:
        objective = self._objective
        tolerance = self._tolerance or TOLERANCE
        affordable = _MARGIN_COST * tolerance * objective.elasticity(self._offered)
        cost_per_margin = congestion.size * np.abs(congestion)
        least_cost = affordable / (_WIDEST_MARGIN * objective.scale) or 1.0
        margin = affordable / np.maximum(cost_per_margin, least_cost)
        self.state.edges = (self._losses, prices, margin)
        objective.edge_terms = EdgeTerms(*self.state.edges)

    def _sum_evidence(self, children: list[Fields]) -> None:
        """Pass 3, up."""
        own = self.state.own_sums
        trim = functools.reduce(np.maximum, map(self._trim_in, [own, *children]))
        own = {name: values for name, values in own.items() if name != notes.TRIM}
        subtree = functools.reduce(notes.join_evidence, children, own)
        if notes.KEPT in self.state.flows:
            least = recharging.least_left(self._site.devices, self._iterate.setpoints)
            least = max([least, *(float(note.get(notes.LEAST_LEFT, 0.0)) for note in children)])
            subtree = subtree | unless_zero(notes.LEAST_LEFT, np.array(least))
            if not self._parent:
                trim = recharging.even_trim(trim, least)
        self.state.own_sums = subtree | unless_zero(notes.TRIM, trim)
        self._send(self._parent, self.state.own_sums)

    def _decide(self, parent: list[Fields]) -> None:
        """Pass 4, down."""
        state, iterate = self.state, self._iterate
        note = parent[0] if parent else self._verdict_note(self._judge())
        self._send(self._children, note)
        if notes.KEEP in note:
            safe = iterate.setpoints
            if notes.TRIM in note:
                safe = trimming.trimmed(safe, note[notes.TRIM])
            state.safe = dict([*state.safe.items(), (state.due, safe)][-2:])
        if notes.CHOOSE in note:
            chosen = state.safe[max(state.safe)]
            state.iterate = (chosen, iterate.voltage_multipliers, iterate.width_prices)
        verdict, iteration = note[notes.VERDICT]
        state.verdict = _VERDICTS[int(verdict)]
        if state.verdict == "undecided":
            state.due, state.taken = int(iteration), False
        else:
            state.last = self._finished if self._follows_notes else int(iteration)

    def _judge(self) -> Finding:
        """At the substation, find and record what this check shows."""
        site, state, sums = self._site, self.state, self.state.own_sums
        assert state.prices is not None
        *earnings, probe_earning, multipliers, bought = sums[notes.SUMS].tolist()
        breach_pu, crossed_pu = sums[notes.WORST].tolist()
        found = judge.Evidence(
            earnings=np.array(earnings),
            probe_earning=probe_earning,
            multipliers=multipliers,
            bought=bought,
            breach_pu=breach_pu,
            crossed_pu=crossed_pu,
            metered=self._metered,
            probe=state.probe,
            flow=self._sweep.evidence(sums),
            trim=self._trim_in(sums),
            opposed_earning=float(sums.get(notes.OPPOSED, np.inf)),
            congestion=multipliers * site.voltage_scale / site.slots,
            withheld=site.withheld,
        )
        finding = judge.judge(
            self._objective,
            state.due,
            self._width,
            state.prices,
            found,
            state.findings,
            self._tolerance,
            self._proves_prices,
        )
        is_last = state.due >= self._schedule.limit
        if is_last and finding.verdict == "undecided":
            finding = dataclasses.replace(finding, verdict="not-converged")
        elif not is_last and self._tolerance == 0:  # which asks for exactly so many iterations
            finding = dataclasses.replace(finding, verdict="undecided")
        state.findings.append(finding)
        self._objective.close(finding.closed)
        return finding

    def _verdict_note(self, finding: Finding) -> Fields:
        if finding.verdict == "undecided":
            iteration = self._schedule.next_check(finding.iteration, self.iteration)
        else:
            iteration = self._schedule.soonest(self.iteration)
        note = {notes.VERDICT: np.array([_VERDICTS.index(finding.verdict), iteration], float)}
        if finding.safe and finding.safe.iteration == finding.iteration:
            note[notes.KEEP] = np.ones(())
            note |= unless_zero(notes.TRIM, self._trim_in(self.state.own_sums))
        if finding.chose_safe:
            note[notes.CHOOSE] = np.ones(())
        return note

    def _trim_in(self, note: Fields) -> Array:
        """Return a note's trim. One that reports a breach without any allows no safe band."""
        if notes.TRIM in note:
            return note[notes.TRIM]
        is_breached = note[notes.WORST][0] > trimming.ROUNDING
        return np.full((2, self._site.slots), float(is_breached))

    def _send(self, receivers: list[str], note: Fields) -> None:
        for receiver in receivers:
            self.state.notes[receiver] = note

    @property
    def _senders(self) -> list[str]:
        """The neighbours that the next pass hears from."""
        return self._children if self.state.stage % 2 == 0 else self._parent

    @property
    def _iterate(self) -> Iterate:
        assert self.state.iterate
        return Iterate(*self.state.iterate)

    # The rest is for the substation alone.

    @property
    def _objective(self) -> SubstationObjective:
        assert self._site.utility
        return self._site.utility

    @property
    def _edges(self) -> Array:
        """The active power that the devices offer, by [UP or LOW, slot]."""
        flows = self.state.flows
        planned: Array = flows[notes.INJECTION][P]
        return planned + flows[notes.KEPT][P] if notes.KEPT in flows else planned

    @property
    def _width(self) -> Array:
        """The devices' width, by slot."""
        active = self._edges
        width: Array = active[UP] - active[LOW]
        return width

    @property
    def _losses(self) -> Array | float:
        return self._sweep.losses(self.state) + self.state.days_unmetered

    @property
    def _metered(self) -> Array:
        """The band's edges at the meter."""
        edges: Array = self._edges - self._losses
        return edges

    @property
    def _offered(self) -> Array:
        return self._objective.offered(self._width, self._metered)
