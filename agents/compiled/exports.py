"""The kernels that Python may call, as `machine_code.kernel(name)`.

A kernel's annotations are its signature. It takes `Input`, `Output`, `int`, `bool` and `float`, and
returns a `float`, an `int` or nothing. It must not allocate or raise, or it would need numba.
"""

from typing import NewType

# The caller passes a C-contiguous float64 array. The kernel gets its address, and views that with
# `carray`. The array's type is checked, but its size is not: the caller must get that right.
Input = NewType("Input", int)
Output = NewType("Output", int)  # which may be read too

# The kernels of each module under `agents`. List a module even if it has only helpers, so that an
# edit to it changes the cache's key.
EXPORTS: dict[str, tuple[str, ...]] = {
    "projection.kernels": ("project_inverter", "project_load", "bound_earnings"),
    "projection.store_kernels": ("project_store",),
    "projection.pool_kernels": (),
    "projection.recharge_kernels": (),
    "projection.search": (),
    "algorithms.admm.kernels": ("cross_line", "add_product", "carry_up", "carry_down"),
    "algorithms.pcpm.kernels": ("own_balance", "add_child", "descend", "reflect"),
}
NAMES = tuple(name for names in EXPORTS.values() for name in names)
