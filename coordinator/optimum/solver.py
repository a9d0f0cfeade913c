"""Problem (9), solved centrally with CVXPY and Clarabel: the baseline, and the tests' oracle."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import cvxpy as cp
import numpy as np

from feederflex.coordinator.optimum import limits
from feederflex.coordinator.optimum.closed import shut
from feederflex.coordinator.optimum.fleet import Fleet, device_constraints
from feederflex.coordinator.optimum.lines import AcLines, Lines
from feederflex.coordinator.optimum.objective import containment, revenue, utility
from feederflex.coordinator.optimum.prices import Nudges
from feederflex.scenarios.arrays import KW_PER_MW, Array
from feederflex.scenarios.problem import Problem, negligible_width

Status = Literal[
    "optimal", "inaccurate", "infeasible", "doubtful", "failed"
]  # doubtful: nearly infeasible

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
_MIDDLING = range(1_000, 20_000)
_SOME_WIDTH = 1e-3  # of a slot's reach
# Under AC flow: rounds end once the score moves by so small a share, and the limits hold to this
# share of their accuracy. Damping, from some round on, ends any swing between equal answers.
_SETTLED, _WITHIN = 2e-5, 0.1
_ROUNDS, _UNDAMPED_ROUNDS, _FIRST_DAMPING = 25, 8, 1e-4
_MOST_SHORT_KW = limits.DEVICE_ACCURACY / 2
_FREE_ROUNDS = 4  # after these, a round that turns back moves the model only half way


@dataclass(frozen=True, eq=False)
class Reference:
    status: Status
    setpoints: Array | None  # [device, P or Q, UP or LOW, slot], in MW and Mvar
    iterations: int
    closed: tuple[int, ...] = ()  # the slots in which the limits leave no width


def solve_centrally(problem: Problem) -> Reference:
    """The widest band. It has set-points if its status is optimal or inaccurate."""
    if problem.goal.baseline == "uncontrolled" and np.isnan(problem.uncontrolled).any():
        return Reference("infeasible", None, 0)
    found = _widest(problem)
    if problem.goal.market:
        return found
    if found.status in ("infeasible", "doubtful") or not (
        closed := _closed_slots(problem, found.setpoints)
    ):
        return found
    found = _widest(problem.without_slots(closed))
    if found.setpoints is None:
        return found
    return replace(found, setpoints=shut(found.setpoints, closed), closed=tuple(closed))


def refined(problem: Problem, band: Array, rounds: int) -> Array | None:
    """The optimum, from a band near it. Under AC flow, after exactly so many rounds."""
    for _ in range(rounds if _has_losses(problem) else 1):
        found = widest_around(problem, band, 0.0).setpoints
        if found is None:
            return None
        band = found
    return band


def why_infeasible(problem: Problem) -> str:
    if problem.goal.baseline == "uncontrolled" and (short := _least_shortfall(problem)).any():
        return limits.uncontained_in_words(problem, short)
    nearest = least_breach(problem)
    if nearest is None:
        return "the feeder's limits cannot all be met"
    return limits.unmet_in_words(problem, limits.voltage_excess_pu(problem, nearest), nearest)


def least_breach(problem: Problem) -> Array | None:
    """Set-points within the devices' limits that breach the feeder's least, if any are found."""
    return _in_rounds(problem, _least_breach_around, lambda _: 1.0).setpoints


def _widest(problem: Problem) -> Reference:
    def from_start(start: Array | None) -> Reference:
        return _in_rounds(
            problem, widest_around, lambda found: limits.score_kw(problem, found), start
        )

    is_fixed = problem.goal.baseline == "uncontrolled"
    found = from_start(problem.setpoints_from({}) if is_fixed and _has_losses(problem) else None)
    if found.status == "optimal" or not (_has_losses(problem) or found.status == "doubtful"):
        return found
    # A model made far from the limits can be wrong about them, and so can a doubtful solver.
    nearest = least_breach(problem)
    if nearest is None:
        return found
    if limits.network_breach(problem, nearest) > 1:
        return Reference("infeasible", None, found.iterations)
    return from_start(nearest) if _has_losses(problem) else found


def _in_rounds(
    problem: Problem,
    solve: Callable[[Problem, Array | None, float], Reference],
    score: Callable[[Array], float],
    around: Array | None = None,
) -> Reference:
    """Convex solves, each around the last one's AC flow, until neither score nor breach moves."""
    iterations, before, rise = 0, (np.inf, np.inf), 0.0
    for count in range(-_UNDAMPED_ROUNDS, _ROUNDS - _UNDAMPED_ROUNDS):
        found = solve(problem, around, _FIRST_DAMPING * 3**count if count >= 0 else 0.0)
        iterations, new = iterations + found.iterations, found.setpoints
        if new is None or not _has_losses(problem):
            return replace(found, iterations=iterations)
        short = limits.shortfall_kw(problem, new).max() * (solve is widest_around)
        now = score(new), max(limits.network_breach(problem, new), _WITHIN * short / _MOST_SHORT_KW)
        is_steady = solve is _least_breach_around and np.isclose(now[1], before[1], 1e-3, _WITHIN)
        if np.isclose(now[0], before[0], _SETTLED, 0) and (now[1] <= _WITHIN or is_steady):
            return replace(found, iterations=iterations)
        swings = count >= _FREE_ROUNDS - _UNDAMPED_ROUNDS and (now[0] - before[0]) * rise < 0
        around = (around + new) / 2 if swings and around is not None else new
        before, rise = now, now[0] - before[0]
    return Reference("inaccurate", new, iterations)


def widest_around(
    problem: Problem,
    around: Array | None,
    damping: float,
    nudges: Nudges | None = None,
    tilt: Array | None = None,
) -> Reference:
    """One convex solve. `tilt` is a reward for [bus, P or Q, UP or LOW, slot] injected."""
    fleet, lines = _model(problem, around, nudges)
    if problem.goal.market:
        objective, held = revenue(problem, lines, even_width(problem, around))
    else:
        objective, held = (
            utility(problem, fleet, even_width(problem, around)),
            containment(problem, lines),
        )
    held += nudges.constraints if nudges else []
    if isinstance(lines, AcLines):
        charge = problem.loss_price * lines.mean_losses() + damping * lines.movement()
        objective -= max(np.count_nonzero(problem.weights), 1) * charge
    if tilt is not None:
        rewards = tilt[[problem.bus_index[device.bus] for device in problem.devices]]
        for power, side in fleet.position:
            objective += cp.sum(cp.multiply(rewards[:, power, side], fleet.offset(power, side)))
    return _solve(cp.Maximize(objective), fleet, lines, held=held)


def even_width(problem: Problem, setpoints: Array | None) -> float:
    """In MW, and zero if there is next to none."""
    even_kw = 0.0 if setpoints is None else limits.score_kw(problem, setpoints)
    return even_kw / KW_PER_MW if even_kw > limits.DEVICE_ACCURACY else 0.0


def _least_shortfall(problem: Problem) -> Array:
    """By slot, of the band within the limits that comes nearest. Zero if there is no band."""
    if np.isnan(problem.uncontrolled).any():
        return 1.0 * np.isnan(problem.uncontrolled)
    fleet, lines = _model(problem, least_breach(problem) if _has_losses(problem) else None)
    short = cp.Variable(len(problem.weights), nonneg=True)
    found = _solve(
        cp.Minimize(cp.sum(short)), fleet, lines, held=containment(problem, lines, short)
    )
    return np.zeros(short.size) if found.setpoints is None else short.value


def _least_breach_around(problem: Problem, around: Array | None, damping: float) -> Reference:
    fleet, lines = _model(problem, around)
    breach = cp.Variable(lines.shape, nonneg=True)
    total = cp.sum(breach)
    if isinstance(lines, AcLines):  # most set-points are free, and must not wander
        total += breach.size * (damping + _FIRST_DAMPING) * lines.movement()
    return _solve(cp.Minimize(total), fleet, lines, breach)


def _closed_slots(problem: Problem, known: Array | None) -> list[int]:
    """Widen all suspects a little at once, and drop those that open, until none does."""
    least, slots = negligible_width(problem.reach), np.flatnonzero(problem.weights)
    if known is not None:  # a struggling solver's breach may pass for some width
        slots = slots[limits.widths(known)[slots] <= _SOME_WIDTH * problem.reach[slots]]
    elif _has_losses(problem):
        known = least_breach(problem)
    while len(slots):
        fleet, lines = _model(problem, known)
        shares = fleet.width[slots] / problem.reach[slots]
        opening = cp.Maximize(cp.sum(cp.minimum(shares, _SOME_WIDTH)))
        if (
            setpoints := _solve(opening, fleet, lines, held=containment(problem, lines)).setpoints
        ) is None:
            return []
        is_open = limits.widths(setpoints)[slots] > least[slots]
        if not is_open.any():
            break
        slots = slots[~is_open]
    return [int(slot) for slot in slots]


def _has_losses(problem: Problem) -> bool:
    return problem.network_model.has_losses and len(problem.buses) > 1


def _model(
    problem: Problem, around: Array | None, nudges: Nudges | None = None
) -> tuple[Fleet, Lines]:
    fleet = Fleet(problem, nudges)
    return fleet, AcLines(problem, fleet, around) if _has_losses(problem) else Lines(problem, fleet)


def _solve(
    objective: cp.Objective,
    fleet: Fleet,
    lines: Lines,
    breach: cp.Expression | float = 0.0,
    held: Sequence[cp.Constraint] = (),
) -> Reference:
    program = cp.Problem(objective, [*lines.constraints(breach), *device_constraints(fleet), *held])
    status: Status = "failed"
    setpoints, iterations = None, 0
    method = {"direct_solve_method": "qdldl"} if int(fleet.free.sum()) in _MIDDLING else {}
    for settings in ATTEMPTS:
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
