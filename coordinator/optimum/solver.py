"""Problem (9), solved centrally with CVXPY and Clarabel: the reference, and the tests' oracle.

One convex program joins three parts: the devices of `fleet`, the network of `lines`, and the
`objective`. Under the linear flow, one such solve gives the optimum. Three things add more.

Rounds. Under AC flow the lines' model holds only near the set-points that it was made around. So
each round makes it anew around the last answer, until the score stops moving and the exact flow
keeps the limits. The result is a local optimum.

Least breach. A model made far from the limits can be wrong about them. So before a problem is
called infeasible, the set-points that breach the feeder's limits least are found. If they keep the
limits, the rounds start again from there. If not, they show which limits are to blame.

Closed slots. If the limits leave some slot no width, every band's geometric mean is zero. Such
slots are found, and the problem is solved again with no weight on them.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import cvxpy as cp
import numpy as np

from feederflex.coordinator.optimum import limits, wording
from feederflex.coordinator.optimum.balanced_lines import AcLines, LinearLines
from feederflex.coordinator.optimum.connections import Connections
from feederflex.coordinator.optimum.fleet import Fleet, device_constraints
from feederflex.coordinator.optimum.lines import Lines, needs_rounds
from feederflex.coordinator.optimum.objective import objective_of
from feederflex.coordinator.optimum.phase_lines import PhaseLines
from feederflex.coordinator.optimum.prices import Nudges
from feederflex.scenarios.arrays import KW_PER_MW, Array, P
from feederflex.scenarios.problem import Problem, negligible_width

# "doubtful" is infeasible, but proved so only to reduced accuracy.
Status = Literal["optimal", "inaccurate", "infeasible", "doubtful", "failed"]

LINES: dict[str, type[Lines]] = {"linear": LinearLines, "ac": AcLines, "phases": PhaseLines}

# Clarabel's settings, tried in turn. The utility is flat at its optimum, so the width in each
# slot needs a smaller gap than the default.
ATTEMPTS: tuple[dict[str, float], ...] = (
    {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9},
    {"max_step_fraction": 0.9, "equilibrate_enable": False},
)
STATUSES: dict[str, Status] = {
    cp.OPTIMAL: "optimal",
    cp.OPTIMAL_INACCURATE: "inaccurate",
    cp.INFEASIBLE: "infeasible",
    cp.INFEASIBLE_INACCURATE: "doubtful",
}
# For so many free set-points, QDLDL can factorise several times faster than Clarabel's own choice.
# Smaller problems gain nothing, and an empty one makes it panic.
_SIZES_FOR_QDLDL = range(1_000, 20_000)
_SOME_WIDTH = 1e-3  # of a slot's reach

# Rounds end once the score moves by so small a share, and the limits hold to this share of their
# accuracy.
_SETTLED_SCORE, _SETTLED_BREACH = 2e-5, 0.1
_SETTLED_SHORTFALL_KW = limits.DEVICE_ACCURACY / 2
_MOST_ROUNDS = 25
_FULL_ROUNDS = 4  # after these, a round that turns back moves the model only half way
# After these, a growing charge on moving the flows ends any swing between equal answers.
_UNDAMPED_ROUNDS, _FIRST_DAMPING = 8, 1e-4


@dataclass(frozen=True, eq=False)
class Reference:
    status: Status
    setpoints: Array | None  # [device, P or Q, UP or LOW, slot], in MW and Mvar
    iterations: int
    closed: tuple[int, ...] = ()  # the slots in which the limits leave no width


class _RoundFigures(NamedTuple):
    """What the exact flow makes of one round's answer."""

    score: float
    breach: float  # as a multiple of the accuracy


def solve_centrally(problem: Problem) -> Reference:
    """Find the best band. It has set-points if its status is optimal or inaccurate."""
    required = limits.required_power(problem)
    if required is not None and np.isnan(required).any():  # uncontrolled, the voltage collapses
        return Reference("infeasible", None, 0)
    found = _best_band(problem)
    if found.status in ("infeasible", "doubtful") or not objective_of(problem).closes_slots:
        return found
    closed = _closed_slots(problem, found.setpoints)
    if not closed:
        return found
    if problem.withheld.any():  # such a slot could keep no promise
        return Reference("infeasible", None, found.iterations)
    found = _best_band(problem.without_slots(closed))
    if found.setpoints is None:
        return found
    setpoints = limits.close_slots(found.setpoints, closed)
    return replace(found, setpoints=setpoints, closed=tuple(closed))


def refined(problem: Problem, band: Array, rounds: int) -> Array | None:
    """Find the optimum from a band near it. If it needs rounds, take exactly so many."""
    for _ in range(rounds if needs_rounds(problem) else 1):
        found = solve_around(problem, band).setpoints
        if found is None:
            return None
        band = found
    return band


def why_infeasible(problem: Problem) -> str:
    """Say which demands cannot be met, and where."""
    if unpromised := _slots_without_firm_width(problem):
        return wording.unpromised_in_words(problem, unpromised)
    cause = _unmet_demands(problem)
    return f"to hold on every day within the ranges, {cause}" if problem.is_firm else cause


def _unmet_demands(problem: Problem) -> str:
    shortfall = _least_shortfall(problem)
    if shortfall.any():
        return wording.uncontained_in_words(problem, shortfall)
    nearest = least_breach(problem)
    if nearest is None:
        return "the feeder's limits cannot all be met"
    excess_pu = limits.network_excess(problem, nearest).voltage_pu
    return wording.unmet_in_words(problem, excess_pu, nearest)


def least_breach(problem: Problem) -> Array | None:
    """Find set-points within the devices' limits that breach the feeder's least, if any."""

    def solve(around: Array | None, damping: float) -> Reference:
        fleet = Fleet(problem)
        lines = model_lines(problem, fleet, around)
        breach = cp.Variable(lines.breach_shape, nonneg=True)
        # Always with some damping, since most set-points are free, and must not wander.
        cost = lines.with_damping(cp.sum(breach), breach.size * (damping + _FIRST_DAMPING))
        return _solve(cp.Minimize(cost), fleet, lines, allowed_breach=breach)

    def measure(setpoints: Array) -> _RoundFigures:
        return _RoundFigures(score=1.0, breach=limits.network_breach(problem, setpoints))

    return _in_rounds(problem, solve, measure, start=None, may_keep_breach=True).setpoints


def solve_around(
    problem: Problem,
    around: Array | None,
    damping: float = 0.0,
    nudges: Nudges | None = None,
    tilt: Array | None = None,
) -> Reference:
    """Make one convex solve. `tilt` rewards power injected, as [connection, P or Q, edge, slot]."""
    objective, fleet = objective_of(problem), Fleet(problem, nudges)
    lines = model_lines(problem, fleet, around)
    value, constraints = objective.expression(fleet, lines, even_width(problem, around))
    constraints += objective.order_constraints(fleet, lines)
    if nudges:
        constraints += nudges.constraints
    value = lines.with_charges(value, problem.loss_price, damping, objective.counted_slots)
    if tilt is not None:
        rewards = tilt[Connections(problem).of_devices]
        for power, side in fleet.position:
            moved = fleet.offered(side) if power == P else fleet.offset(power, side)
            value += cp.sum(cp.multiply(rewards[:, power, side], moved))
    return _solve(cp.Maximize(value), fleet, lines, constraints)


def model_lines(problem: Problem, fleet: Fleet, around: Array | None) -> Lines:
    """Return the convex model of the problem's lines, made around some set-points if need be."""
    return _lines_class(problem)(problem, fleet, around)


def meter_slopes(problem: Problem, setpoints: Array) -> Array:
    """Return [connection, P or Q, ...]: the meter's gain in active power from an injection."""
    return _lines_class(problem).meter_slopes(problem, setpoints)


def even_width(problem: Problem, setpoints: Array | None) -> float:
    """Return the score in MW, to scale the next solve by. It is zero if there is next to none."""
    even_kw = 0.0 if setpoints is None else objective_of(problem).score_kw(setpoints)
    return even_kw / KW_PER_MW if even_kw > limits.DEVICE_ACCURACY else 0.0


def _lines_class(problem: Problem) -> type[Lines]:
    return LINES[problem.substation.power_flow] if needs_rounds(problem) else LinearLines


def _best_band(problem: Problem) -> Reference:
    """Solve in rounds, and doubt any answer but an optimum."""

    def solve(around: Array | None, damping: float) -> Reference:
        return solve_around(problem, around, damping)

    def measure(setpoints: Array) -> _RoundFigures:
        missed_kw = limits.shortfall_kw(problem, setpoints), limits.crossing_kw(problem, setpoints)
        shortfall = np.max(missed_kw) / _SETTLED_SHORTFALL_KW
        breach = max(limits.network_breach(problem, setpoints), _SETTLED_BREACH * shortfall)
        return _RoundFigures(objective_of(problem).score_kw(setpoints), breach)

    start = None
    if needs_rounds(problem) and limits.required_power(problem) is not None:
        start = problem.setpoints_from({})  # the uncontrolled flow
    found = _in_rounds(problem, solve, measure, start)
    may_be_wrong = needs_rounds(problem) or found.status == "doubtful"
    if found.status == "optimal" or not may_be_wrong:
        return found
    nearest = least_breach(problem)
    if nearest is None:
        return found
    if limits.network_breach(problem, nearest) > 1:
        return Reference("infeasible", None, found.iterations)
    return _in_rounds(problem, solve, measure, nearest) if needs_rounds(problem) else found


def _in_rounds(
    problem: Problem,
    solve: Callable[[Array | None, float], Reference],
    measure: Callable[[Array], _RoundFigures],
    start: Array | None,
    *,
    may_keep_breach: bool = False,
) -> Reference:
    """Solve again and again, each time around the last answer, until that has settled.

    With `may_keep_breach`, an answer that breaches a limit has settled once that breach is steady.
    """
    around, iterations = start, 0
    is_sound = start is not None and measure(start).breach <= _SETTLED_BREACH
    sound = start if is_sound else None  # the last set-points that kept every limit
    before, last_rise = _RoundFigures(np.inf, np.inf), 0.0
    for number in range(_MOST_ROUNDS):
        damping = 0.0
        if number >= _UNDAMPED_ROUNDS:
            damping = _FIRST_DAMPING * 3 ** (number - _UNDAMPED_ROUNDS)
        found = solve(around, damping)
        iterations += found.iterations
        if found.status == "infeasible" and sound is not None and around is not sound:
            # This round's model was made too far outside the limits to be believed.
            around, found = sound, replace(found, setpoints=sound)
            continue
        if found.setpoints is None or not needs_rounds(problem):
            return replace(found, iterations=iterations)

        now = measure(found.setpoints)
        if now.breach <= _SETTLED_BREACH:
            sound = found.setpoints
        is_breach_settled = now.breach <= _SETTLED_BREACH or (
            may_keep_breach and np.isclose(now.breach, before.breach, 1e-3, _SETTLED_BREACH)
        )
        if is_breach_settled and np.isclose(now.score, before.score, _SETTLED_SCORE, 0):
            return replace(found, iterations=iterations)

        rise = now.score - before.score
        if around is not None and number >= _FULL_ROUNDS and rise * last_rise < 0:
            around = (around + found.setpoints) / 2
        else:
            around = found.setpoints
        before, last_rise = now, rise
    return Reference("inaccurate", found.setpoints, iterations)


def _least_shortfall(problem: Problem) -> Array:
    """Return by slot how far the nearest band within the limits is from the power it must contain.

    It is zero if there is no such power, or no band at all.
    """
    required, slots = limits.required_power(problem), problem.substation.slots
    if required is None:
        return np.zeros(slots)
    if np.isnan(required).any():
        return np.isnan(required).astype(float)
    fleet = Fleet(problem)
    lines = model_lines(problem, fleet, least_breach(problem) if needs_rounds(problem) else None)
    shortfall = cp.Variable(slots, nonneg=True)
    constraints = objective_of(problem).baseline_constraints(lines, shortfall)
    found = _solve(cp.Minimize(cp.sum(shortfall)), fleet, lines, constraints)
    return np.zeros(slots) if found.setpoints is None else shortfall.value


def _slots_without_firm_width(problem: Problem) -> list[int]:
    """Find the slots that must be left out, for all others to have some firm width at once."""
    slots = np.array(objective_of(problem).promised_slots)
    if not (problem.withheld.any() and len(slots)):
        return []
    around = least_breach(problem) if needs_rounds(problem) else None
    for _ in range(_FULL_ROUNDS if needs_rounds(problem) else 1):
        fleet = Fleet(problem)
        shares = fleet.width[slots] / problem.reach[slots]
        opening = cp.Maximize(cp.sum(cp.minimum(shares, _SOME_WIDTH)))
        around = _solve(opening, fleet, model_lines(problem, fleet, around)).setpoints
        if around is None:
            return []
        is_open = limits.firm_widths(problem, around) > negligible_width(problem.reach)
    return [int(slot) for slot in slots[~is_open[slots]]]


def _closed_slots(problem: Problem, known: Array | None) -> list[int]:
    """Find the slots that can have no width, given the set-points of a first solve, if any.

    It widens all suspects a little at once, and drops those that open, until none does.
    """
    negligible, suspects = negligible_width(problem.reach), np.flatnonzero(problem.weights)
    if known is not None:  # a struggling solver's breach may pass for some width
        widths = limits.firm_widths(problem, known)
        suspects = suspects[widths[suspects] <= _SOME_WIDTH * problem.reach[suspects]]
    elif needs_rounds(problem):
        known = least_breach(problem)
    while len(suspects):
        fleet = Fleet(problem)
        lines = model_lines(problem, fleet, known)
        shares = fleet.width[suspects] / problem.reach[suspects]
        opening = cp.Maximize(cp.sum(cp.minimum(shares, _SOME_WIDTH)))
        found = _solve(opening, fleet, lines, objective_of(problem).baseline_constraints(lines))
        if found.setpoints is None:
            return []
        is_open = limits.firm_widths(problem, found.setpoints)[suspects] > negligible[suspects]
        if not is_open.any():
            break
        suspects = suspects[~is_open]
    return [int(slot) for slot in suspects]


def _solve(
    objective: cp.Objective,
    fleet: Fleet,
    lines: Lines,
    constraints: Sequence[cp.Constraint] = (),
    allowed_breach: cp.Expression | float = 0.0,
) -> Reference:
    """Solve one program, within the devices' and the lines' limits and any other constraints."""
    others, iterations = [*device_constraints(fleet), *constraints], 0
    while True:  # each pass adds limits, of which there are only so many
        program = cp.Problem(objective, [*lines.constraints(allowed_breach), *others])
        found = _attempt(program, fleet, (*ATTEMPTS, *lines.last_attempts))
        iterations += found.iterations
        if found.setpoints is None or not lines.add_missed_limits(found.setpoints):
            return replace(found, iterations=iterations)


def _attempt(program: cp.Problem, fleet: Fleet, attempts: Sequence[dict[str, float]]) -> Reference:
    """Try each of Clarabel's settings, until one gives a sure answer."""
    status: Status = "failed"
    setpoints, iterations = None, 0
    method = {"direct_solve_method": "qdldl"} if int(fleet.free.sum()) in _SIZES_FOR_QDLDL else {}
    for settings in attempts:
        try:
            with warnings.catch_warnings(action="ignore"):  # the status says the same
                program.solve(solver=cp.CLARABEL, warm_start=False, **method, **settings)
        except cp.SolverError:
            continue
        iterations += program.solver_stats.num_iters or 0
        found = STATUSES.get(program.status)
        if found and not (found == "doubtful" and setpoints is not None):
            status = found
            setpoints = fleet.setpoints() if status in ("optimal", "inaccurate") else None
        if status in ("optimal", "infeasible"):
            break
    return Reference(status, setpoints, iterations)
