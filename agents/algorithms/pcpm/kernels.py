"""A bus's arithmetic in PCPM, written for numba. Only the compiler may import this file.

`bus_problem.py` says what the rows of a bus's variables are. Here both trajectories lie side by
side in a row, so it has `columns` = 2·slots numbers. The line's (1c) has the slopes `per_p` and
`per_q`. An argument that ends in `_at` is an array's address.
"""

from feederflex.agents.compiled.exports import Input, Output
from feederflex.agents.projection.kernels import carray

_P, _Q, _VOLTAGE, _FIRST_DEVICE = range(4)  # rows


def own_balance(
    residuals_at: Output, variables_at: Input, fixed_at: Input, rows: int, slots: int
) -> None:
    """Start the residuals of the balances (1a) and (1b), with all but the children's flows."""
    residuals = carray(residuals_at, (2, 2 * slots))
    variables = carray(variables_at, (rows, 2 * slots))
    fixed = carray(fixed_at, (2, 2 * slots))
    for power in range(2):
        for t in range(2 * slots):
            total = variables[power, t] + fixed[power, t]
            for row in range(_FIRST_DEVICE + power, rows, 2):
                total += variables[row, t]
            residuals[power, t] = total


def add_child(
    residuals_at: Output,
    variables_at: Input,
    child_at: Input,
    row: int,
    columns: int,
    per_p: float,
    per_q: float,
    gain: float,
) -> None:
    """Enter a child's flows in the balances, and put the residual of its line's (1c) in `row`."""
    residuals = carray(residuals_at, (row + 1, columns))
    own, child = carray(variables_at, (3, columns)), carray(child_at, (3, columns))
    for t in range(columns):
        residuals[_P, t] -= child[_P, t]
        residuals[_Q, t] -= child[_Q, t]
        drop = per_p * child[_P, t] + per_q * child[_Q, t]
        residuals[row, t] = child[_VOLTAGE, t] - gain * own[_VOLTAGE, t] + drop


def descend(
    new_at: Output,
    old_at: Input,
    steps_at: Input,
    own_at: Input,
    above_at: Input,
    below_at: Input,
    rows: int,
    columns: int,
    per_p: float,
    per_q: float,
) -> None:
    """Solve (18) without its limits, which is a gradient step for each variable.

    `own`, `above` and `below` are the multipliers of `Predicted`.
    """
    new, old = carray(new_at, (rows, columns)), carray(old_at, (rows, columns))
    steps, own = carray(steps_at, (rows,)), carray(own_at, (2, columns))
    above, below = carray(above_at, (3, columns)), carray(below_at, (columns,))
    for t in range(columns):
        nu = above[_VOLTAGE, t]
        new[_P, t] = old[_P, t] - steps[_P] * (own[_P, t] - above[_P, t] + per_p * nu)
        new[_Q, t] = old[_Q, t] - steps[_Q] * (own[_Q, t] - above[_Q, t] + per_q * nu)
        new[_VOLTAGE, t] = old[_VOLTAGE, t] - steps[_VOLTAGE] * (nu - below[t])
        for row in range(_FIRST_DEVICE, rows):
            power = (row - _FIRST_DEVICE) % 2
            new[row, t] = old[row, t] - steps[row] * own[power, t]


def reflect(
    moved_at: Output, old_at: Input, new_at: Input, anchor_at: Input, size: int, weight: float
) -> None:
    """Take Halpern's step: reflect `old` through `new`, and give the anchor that `weight`."""
    moved, old = carray(moved_at, (size,)), carray(old_at, (size,))
    new, anchor = carray(new_at, (size,)), carray(anchor_at, (size,))
    for i in range(size):
        moved[i] = (new[i] + new[i] - old[i]) * (1 - weight) + weight * anchor[i]
