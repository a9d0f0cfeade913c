"""The stopping check: a bound from duality, which holds for any algorithm's iterate.

A check looks at one iterate and passes up and down the tree twice. Its notes ride on iteration
messages while the work goes on. The last pass names the iterate to check next, or the iteration
after which everyone stops. docs/explanation/mathematics.md has the proof.
"""

import dataclasses
import functools
from dataclasses import field
from math import ceil, log2
from typing import get_args

import numpy as np

from feederflex.agents.ac_line import LineTerms
from feederflex.agents.algorithms.base import Algorithm, Iterate
from feederflex.agents.defaults import TOLERANCE
from feederflex.agents.site import Site
from feederflex.agents.stopping import ac_sweep, closure, evidence, judge, trimming
from feederflex.agents.stopping.ac_sweep import LOST, RATING_PRESSURE, AcSweep
from feederflex.agents.stopping.finding import Finding, Priced, Verdict
from feederflex.agents.stopping.judge import CANDIDATES, AcEvidence, Evidence
from feederflex.agents.stopping.notes import (
    CHOOSE,
    CONGESTION,
    INJECTION,
    KEEP,
    MULTIPLIERS,
    OPPOSED,
    PRICES,
    PROBE,
    SUMS,
    TRIM,
    VERDICT,
    VOLTAGE,
    WORST,
    unless_zero,
)
from feederflex.protocol.encodings import coarse
from feederflex.protocol.messages import Diverged, Fields
from feederflex.protocol.plain import record
from feederflex.scenarios.arrays import LOW, UP, Array, P

_VERDICTS: tuple[Verdict, ...] = get_args(Verdict)
# Lock-step checks are at least this many iterations apart, which keeps their bytes under 3%.
LOCK_STEP_SPACING = 50
# A check costs about as much as two or three sweeps.
FIRST_SWEEP_CHECK, SWEEP_SPACING = 10, 5
SPACING_GROWTH = 0.05  # a long run checks less often
UNWAITING_SPACING, MOST_UNWAITING_GROWTH = 4, 4  # for each line of depth; and as a factor
_NEVER = 2**52
_MARGIN_COST, _WIDEST_MARGIN = 0.2, 1e-3  # shares of the tolerance, and of the power scale
_WILD_SETPOINT = 1e6  # in sizes of the bus's devices
_JOINED = dict.fromkeys((SUMS, OPPOSED), np.add)  # of all else, the most counts


@record()
class CheckState:
    stored_as = "Progress"

    due: int  # the iteration to check next, or the one under check
    last: int  # the iteration after which this agent stops
    stage: int = 0  # how many passes this bus has done its part of; 0 until the iterate is taken
    taken: bool = False
    iterate: tuple[Array, Array, Array | None] | None = None
    flows: Fields = field(default_factory=dict)  # this bus's note of the first pass
    own_sums: Fields = field(default_factory=dict)
    heard: dict[str, Fields] = field(default_factory=dict)
    notes: dict[str, Fields] = field(default_factory=dict)  # to send, by receiver
    warm_starts: list[list[Array]] = field(default_factory=list)
    verdict: Verdict = "undecided"
    findings: list[Finding] = field(default_factory=list)  # at the substation
    prices: Array | None = None
    probe: Array | None = None
    # This bus's set-points in the last two safe bands, by their iteration. While a verdict is on
    # its way down, only the older is held by all.
    safe: dict[int, Array] = field(default_factory=dict)
    # Under AC flow alone.
    ratings: Array | None = None  # the iterate's multipliers of this line's rating
    beyond: Array | None = None  # what the children reported as lost
    terms: LineTerms | None = None
    # At the substation, if the utility is two-sided: its `lost`, `edge_prices` and `margin`.
    edges: tuple[Array | float, Array | None, Array | float] = (0.0, None, 0.0)
    priced: Priced | None = None


class StoppingCheck:
    def __init__(
        self,
        site: Site,
        method: type[Algorithm],
        start: int,
        limit: int,
        tolerance: float,
        is_pricing: bool = False,
    ) -> None:
        self._site, self._start, self._tolerance = site, start, tolerance
        self._is_pricing = is_pricing
        # Any prices prove a bound. Rounding loosens it by far less than the tolerance.
        self._price_digits = max(site.digits, ceil(-log2(tolerance / 64)) if tolerance else 0)
        self._limit = max(limit, start + 1)
        self._parent = [site.line.parent] if site.line else []
        self._children = [branch.child for branch in site.children]
        # The iterations that a note takes from the substation to the farthest bus.
        self._lag = 0 if method.sweeps or method.asynchronous else site.depth
        self._spacing = SWEEP_SPACING if method.sweeps else LOCK_STEP_SPACING
        self._widest_spacing = limit
        if method.asynchronous:
            self._spacing = max(FIRST_SWEEP_CHECK, UNWAITING_SPACING * site.depth)
            self._widest_spacing = MOST_UNWAITING_GROWTH * self._spacing
        # Where nobody waits, only the substation's count means anything. Any other bus gives the
        # iterate that it has when a check's turn comes, and stops when it is told to.
        self._is_on_call = method.asynchronous and site.line is not None
        warm_starts = [
            [projector.new_warm_start() for projector in site.devices.projectors]
            for _ in range(evidence.ROWS)
        ]
        first = min(start + (FIRST_SWEEP_CHECK if method.sweeps else self._spacing), self._limit)
        if site.ac:  # until its first check, an algorithm knows nothing of losses
            first = min(first, start + self._spacing // 3 + 1)
        self.state = CheckState(
            first, _NEVER if self._is_on_call else self._limit, warm_starts=warm_starts
        )
        self.iteration = start  # the one under way
        self._latest: Iterate | None = None
        self._ratings: Array | None = None
        self._finished = start
        self.voltage: Array | None = None  # squared, at the last check; for onlookers

    @property
    def awaited(self) -> list[str]:
        """Whose notes the next pass needs."""
        senders = self._children if self.state.stage % 2 == 0 else self._parent
        return [name for name in senders if name not in self.state.heard]

    def restore(self, state: CheckState) -> None:
        # An earlier release tried fewer prices.
        state.warm_starts += self.state.warm_starts[len(state.warm_starts) :]
        self.state = state
        self._tell_utility(state.edges)
        if self._site.utility and state.findings:
            self._site.utility.close(state.findings[-1].closed)

    def forget_bounds(self) -> None:
        """The next check then proves its own."""
        findings = self.state.findings
        if findings and findings[-1].verdict == "undecided":
            findings[-1] = dataclasses.replace(findings[-1], bound=np.inf, even_width_bound=np.inf)

    def offer(self, iteration: int, iterate: Iterate, ratings: Array | None = None) -> None:
        self._finished, self._latest, self._ratings = iteration, iterate, ratings
        if (iteration >= self.state.due or self._is_on_call) and not self.state.taken:
            self._advance()

    def hear(self, sender: str, note: Fields) -> None:
        self.state.heard[sender] = note
        self._advance()

    def _advance(self) -> None:
        state = self.state
        passes = (self._sum_flows, self._set_prices, self._sum_earnings, self._decide)
        while state.verdict == "undecided":
            if not state.taken:
                is_early = bool(self.awaited) if self._is_on_call else self._finished < state.due
                if self._latest is None or is_early:
                    return
                setpoints, multipliers, guess = self._latest
                guess = None if guess is None else guess.copy()
                state.iterate = (self._allowed(setpoints), np.array(multipliers, float), guess)
                state.taken, state.ratings = True, self._ratings
            if self.awaited:
                return
            senders = self._children if state.stage % 2 == 0 else self._parent
            passes[state.stage]([state.heard.pop(name) for name in senders])
            state.stage = (state.stage + 1) % len(passes)

    def _allowed(self, setpoints: Array) -> Array:
        """An algorithm may meet the devices' limits only in the end. A result must meet them."""
        allowed = np.array(setpoints, float)
        if not np.abs(allowed).max(initial=0) <= _WILD_SETPOINT * self._site.devices.sizes.sum():
            raise Diverged("setpoints")
        for own, projector in zip(allowed, self._site.devices.projectors, strict=True):
            own[...] = projector.project(own, projector.new_warm_start())
        return allowed

    def _sum_flows(self, children: list[Fields]) -> None:
        """Pass 1, up: the subtree's injection, and its voltage multipliers."""
        setpoints, multipliers, _ = self._iterate
        injection = setpoints.sum(axis=0) + self._site.fixed
        for branch, note in zip(self._site.children, children, strict=True):
            injection = injection + note[INJECTION]
            multipliers = multipliers + branch.gain * note.get(MULTIPLIERS, 0.0)
        self.state.flows = {INJECTION: injection} | unless_zero(MULTIPLIERS, multipliers)
        if self._site.ac:
            self.state.beyond = sum((n[LOST] for n in children), np.zeros((2, 3, self._site.slots)))
            sweep, ratings = self._ac_sweep(), self.state.ratings
            of_ratings = 0 * multipliers if ratings is None else sweep.rating_pressure(ratings)
            for branch, note in zip(self._site.children, children, strict=True):
                of_ratings = of_ratings + branch.gain * note.get(RATING_PRESSURE, 0.0)
            self.state.flows |= {LOST: sweep.lost} | unless_zero(RATING_PRESSURE, of_ratings)
        self._send(self._parent, self.state.flows)

    def _set_prices(self, parent: list[Fields]) -> None:
        """Pass 2, down: true voltages, and prices. Then this bus's own share of pass 3."""
        site, state = self._site, self.state
        injection, none = state.flows[INJECTION], np.zeros((2, 2, site.slots))
        pressure = state.flows.get(MULTIPLIERS, none[P]) + state.flows.get(RATING_PRESSURE, 0.0)
        checks = len(state.findings)
        if line := site.line:
            (heard,) = parent
            voltage, prices = (
                line.far_voltage(heard[VOLTAGE], injection),
                heard[PRICES][:CANDIDATES],
            )
            probe, above = heard.get(PROBE), heard.get(CONGESTION, none)
            congestion = above - np.multiply.outer(line.slopes, pressure)
        else:
            assert site.utility
            voltage, congestion, guess = none[P], none, self._iterate[2]
            if site.utility.is_two_sided:
                guess, congestion = self._price_edges(guess, 0 if self._is_pricing else checks)
            prices = state.prices = coarse(
                judge.candidate_prices(site.utility, self._width, guess), self._price_digits
            )
            probe = state.probe = closure.probe(site.utility, self._width, guess, checks)
        note = {VOLTAGE: voltage, PRICES: prices} | ({} if probe is None else {PROBE: probe})
        at, own = evidence.Position(voltage, site.v_min, site.v_max, site.fixed, congestion), {}
        if site.ac:
            sweep, ratings = self._ac_sweep(), none if state.ratings is None else state.ratings
            more, at, own[ac_sweep.WORST] = (
                sweep.across_line(at, heard, state.flows, pressure, ratings, above)
                if line
                else sweep.at_substation(at, self._offered, checks)
            )
            note, state.terms = note | more, sweep.terms
        self.voltage = at.voltage + site.v_no_load
        self._send(self._children, note | unless_zero(CONGESTION, at.congestion))
        state.own_sums = own | self._own_evidence(at, prices, probe)
        if self._is_pricing:
            gain = site.utility.gain(self._offered) if site.utility else 0.0
            state.priced = evidence.priced(at, prices[-1], self._iterate[1], gain)

    def _price_edges(self, guess: Array | None, turn: int) -> tuple[Array, Array]:
        """The guess at the width's price. The rest goes down the tree as congestion."""
        utility, congestion = self._site.utility, np.zeros((2, 2, self._site.slots))
        assert utility
        lost = self.state.flows[LOST][P, :2] if self._site.ac else 0.0
        guess, prices = utility.split(congestion[P] if guess is None else guess, turn)
        congestion[P] = 0.0 if prices is None else prices
        self._tell_utility((lost, prices, 0.0))
        # Aiming inside ends a run sooner, and may cost a share of the tolerance.
        affordable = _MARGIN_COST * (self._tolerance or TOLERANCE) * utility.worth(self._offered)
        priced = congestion[P].size * np.abs(congestion[P])
        least = affordable / (_WIDEST_MARGIN * utility.scale) or 1.0
        self._tell_utility((lost, prices, affordable / np.maximum(priced, least)))
        return guess, congestion

    def _tell_utility(self, edges: tuple[Array | float, Array | None, Array | float]) -> None:
        self.state.edges = edges
        if utility := self._site.utility:
            utility.lost, utility.edge_prices, utility.margin = edges

    def _own_evidence(self, at: evidence.Position, prices: Array, probe: Array | None) -> Fields:
        site, iterate = self._site, self._iterate[:2]
        earnings = evidence.earnings(site, at, iterate, prices, probe, self.state.warm_starts)
        weighted, worst = evidence.breaches(site, at, iterate[1])
        own = {SUMS: np.concatenate([earnings[: evidence.OPPOSED_ROW], weighted]), WORST: worst}
        if len(earnings) > evidence.OPPOSED_ROW:
            own[OPPOSED] = np.array(earnings[evidence.OPPOSED_ROW])
        return own | unless_zero(TRIM, evidence.trim(at))

    def _ac_sweep(self) -> AcSweep:
        assert self.state.beyond is not None
        return AcSweep(self._site, self.state.flows[INJECTION], self.state.beyond, self.state.terms)

    def _sum_earnings(self, children: list[Fields]) -> None:
        """Pass 3, up: the most that the subtree could earn, its worst breach, and its trim."""
        own = self.state.own_sums
        trim = functools.reduce(np.maximum, map(self._trim_in, [own, *children]))
        own = {name: values for name, values in own.items() if name != TRIM}
        for note in children:
            own = {
                # Not a scalar, which a checkpoint would give back as a plain float.
                name: np.asarray(_JOINED.get(name, np.maximum)(values, note[name]))
                for name, values in own.items()
                if name in note
            }
        own |= unless_zero(TRIM, trim)
        self.state.own_sums = own
        self._send(self._parent, own)

    def _decide(self, parent: list[Fields]) -> None:
        """Pass 4, down: the verdict, with the iteration to check next or to stop after."""
        state = self.state
        note = parent[0] if parent else self._verdict()
        self._send(self._children, note)
        setpoints = self._iterate[0]
        if KEEP in note:
            cut = trimming.trimmed(setpoints, note[TRIM]) if TRIM in note else setpoints
            state.safe = dict([*state.safe.items(), (state.due, cut)][-2:])
        if CHOOSE in note:
            state.iterate = (state.safe[max(state.safe)], *self._iterate[1:])
        order = note[VERDICT]
        state.verdict = _VERDICTS[int(order[0])]
        if state.verdict == "undecided":
            state.due, state.taken = int(order[1]), False
        else:
            state.last = self._finished if self._is_on_call else int(order[1])

    def _verdict(self) -> Fields:
        site, state = self._site, self.state
        assert site.utility
        assert state.prices is not None
        *earnings, without_width, multipliers, bought = state.own_sums[SUMS].tolist()
        breach_pu, crossed_pu = state.own_sums[WORST].tolist()
        found = Evidence(
            np.array(earnings),
            without_width,
            multipliers,
            bought,
            breach_pu,
            crossed_pu,
            state.probe,
            AcEvidence(*state.own_sums[ac_sweep.WORST].tolist()) if site.ac else None,
            self._trim_in(state.own_sums),
            float(state.own_sums.get(OPPOSED, np.inf)),
            multipliers * site.voltage_scale / site.slots,
            self._metered,
        )
        finding = judge.judge(
            site.utility,
            state.due,
            self._width,
            state.prices,
            found,
            state.findings,
            self._tolerance,
            self._is_pricing,
        )
        if state.due >= self._limit and finding.verdict == "undecided":
            finding = dataclasses.replace(finding, verdict="not-converged")
        elif state.due < self._limit and self._tolerance == 0:
            finding = dataclasses.replace(finding, verdict="undecided")
        state.findings.append(finding)
        site.utility.close(finding.closed)

        named = self.iteration + self._lag
        if finding.verdict == "undecided":
            grown = min(int(SPACING_GROWTH * (state.due - self._start)), self._widest_spacing)
            named = max(named, state.due + max(self._spacing, grown))
        note = {
            VERDICT: np.array([_VERDICTS.index(finding.verdict), min(named, self._limit)], float)
        }
        if finding.safe and finding.safe.iteration == state.due:
            note |= {KEEP: np.ones(())} | unless_zero(TRIM, self._trim_in(state.own_sums))
        return note | ({CHOOSE: np.ones(())} if finding.chose_safe else {})

    def _trim_in(self, note: Fields) -> Array:
        """An earlier release's note has no trim for its breach, and so allows no safe band."""
        is_unknown = note[WORST][0] > trimming.ROUNDING
        return note[TRIM] if TRIM in note else np.full((2, self._site.slots), float(is_unknown))

    def _send(self, receivers: list[str], note: Fields) -> None:
        for receiver in receivers:
            self.state.notes[receiver] = note

    @property
    def _iterate(self) -> tuple[Array, Array, Array | None]:
        assert self.state.iterate
        return self.state.iterate

    @property
    def _metered(self) -> Array | None:
        """The edges, if the utility needs them."""
        utility = self._site.utility
        return (
            self.state.flows[INJECTION][P] - utility.lost
            if utility and utility.is_two_sided
            else None
        )

    @property
    def _offered(self) -> Array:
        assert self._site.utility
        return self._site.utility.offered(self._width, self._metered)

    @property
    def _width(self) -> Array:
        active: Array = self.state.flows[INJECTION][P]
        width: Array = active[UP] - active[LOW]
        return width
