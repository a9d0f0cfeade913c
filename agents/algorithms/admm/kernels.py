"""The sweep's 3 × 3 algebra, written for numba. Only the compiler may import this file.

`sweep.py` says what y, f, G and H are. The last axis of every array has `columns` = 2·slots
numbers, for both trajectories. An argument that ends in `_at` is an array's address. A line has
the slopes `per_p` and `per_q` of its (1c), and the `curvature` of its cost. They make up

        | curvature  0          per_p |
    K = | 0          curvature  per_q |
        | per_p      per_q      0     |

Its `gain`, the square of its tap ratio, multiplies the third entry of a vector that crosses it.
"""

from feederflex.agents.compiled.exports import Input, Output
from feederflex.agents.projection.kernels import carray


def cross_line(
    g_at: Output,
    for_parent_at: Output,
    h_at: Input,
    curvature_at: Input,
    columns: int,
    per_p: float,
    per_q: float,
    gain: float,
) -> None:
    """Compute G = (I - K·H)⁻¹ by cofactors, and H·G, which is the H that the parent sees."""
    g, for_parent = carray(g_at, (3, 3, columns)), carray(for_parent_at, (3, 3, columns))
    h, curvature = carray(h_at, (3, 3, columns)), carray(curvature_at, (columns,))
    for t in range(columns):
        # With no memory of its own, this keeps I - K·H in `for_parent` until G is known.
        for j in range(3):
            for_parent[0, j, t] = -per_p * h[2, j, t] - curvature[t] * h[0, j, t]
            for_parent[1, j, t] = -per_q * h[2, j, t] - curvature[t] * h[1, j, t]
            for_parent[2, j, t] = -per_p * h[0, j, t] - per_q * h[1, j, t]
            for_parent[j, j, t] += 1
        for i in range(3):  # the adjugate
            for j in range(3):
                a, b, c, d = (j + 1) % 3, (j + 2) % 3, (i + 1) % 3, (i + 2) % 3
                g[i, j, t] = (
                    for_parent[a, c, t] * for_parent[b, d, t]
                    - for_parent[a, d, t] * for_parent[b, c, t]
                )
        inverse_determinant = 1 / (
            for_parent[0, 0, t] * g[0, 0, t]
            + for_parent[0, 1, t] * g[1, 0, t]
            + for_parent[0, 2, t] * g[2, 0, t]
        )
        for j in range(3):
            for i in range(3):
                g[i, j, t] *= inverse_determinant
            for i in range(3):
                entry = h[i, 0, t] * g[0, j, t] + h[i, 1, t] * g[1, j, t] + h[i, 2, t] * g[2, j, t]
                for_parent[i, j, t] = entry * (gain if i == 2 else 1.0) * (gain if j == 2 else 1.0)


def add_product(
    total_at: Output, matrix_at: Input, vector_at: Input, columns: int, factor: float
) -> None:
    """Add factor·matrix·vector to `total`."""
    total, vector = carray(total_at, (3, columns)), carray(vector_at, (3, columns))
    matrix = carray(matrix_at, (3, 3, columns))
    for i in range(3):
        for t in range(columns):
            total[i, t] += factor * (
                matrix[i, 0, t] * vector[0, t]
                + matrix[i, 1, t] * vector[1, t]
                + matrix[i, 2, t] * vector[2, t]
            )


def carry_up(for_parent_at: Output, g_at: Input, f_at: Input, columns: int, gain: float) -> None:
    """Compute Gᵀ·f, which is the f that the parent sees."""
    for_parent = carray(for_parent_at, (3, columns))
    g, f = carray(g_at, (3, 3, columns)), carray(f_at, (3, columns))
    for i in range(3):
        for t in range(columns):
            entry = g[0, i, t] * f[0, t] + g[1, i, t] * f[1, t] + g[2, i, t] * f[2, t]
            for_parent[i, t] = entry * (gain if i == 2 else 1.0)


def carry_down(
    y_at: Output,
    g_at: Input,
    f_at: Input,
    parent_at: Input,
    curvature_at: Input,
    columns: int,
    per_p: float,
    per_q: float,
    gain: float,
) -> None:
    """Compute the far bus's y = G·(the parent's y + K·f)."""
    y = carray(y_at, (3, columns))
    g, f = carray(g_at, (3, 3, columns)), carray(f_at, (3, columns))
    parent, curvature = carray(parent_at, (3, columns)), carray(curvature_at, (columns,))
    for t in range(columns):
        p = parent[0, t] + per_p * f[2, t] + curvature[t] * f[0, t]
        q = parent[1, t] + per_q * f[2, t] + curvature[t] * f[1, t]
        v = gain * parent[2, t] + per_p * f[0, t] + per_q * f[1, t]
        for i in range(3):
            y[i, t] = g[i, 0, t] * p + g[i, 1, t] * q + g[i, 2, t] * v
