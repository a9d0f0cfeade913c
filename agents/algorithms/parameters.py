"""What `--param` may set. docs/guides/own-algorithm.md lists the ways to declare one."""

from collections.abc import Sequence
from numbers import Real

from feederflex.scenarios.inputs.mistakes import shown
from feederflex.scenarios.inputs.schema import ANY_NUMBER, as_name

Value = float | str | bool
# A range, a choice of words, or a type. A range includes its ends only if it is a list.
Spec = Sequence[float] | Sequence[str] | type[bool] | type[str]


def is_valid_spec(spec: object) -> bool:
    """Tell whether a parameter is declared in one of the forms of `Spec`."""
    if not isinstance(spec, tuple | list):
        return spec is bool or spec is str
    is_range = len(spec) == 2 and all(isinstance(bound, Real) for bound in spec)
    return is_range or (bool(spec) and all(isinstance(choice, str) for choice in spec))


def checked(spec: Spec, value: object) -> Value:
    """Return the value if the spec allows it, or raise a ValueError that says what it must be."""
    if spec is bool:
        if not isinstance(value, bool):
            raise ValueError(f"must be true or false, not {shown(value)}")
        return value
    if isinstance(spec, type):
        return as_name(value)
    low, high = spec[0], spec[-1]
    if isinstance(low, str) or isinstance(high, str):
        if (text := as_name(value)) not in spec:
            raise ValueError(f"must be {' or '.join(map(repr, spec))}, not {shown(value)}")
        return text
    number = ANY_NUMBER.check(value)
    is_inclusive = isinstance(spec, list)
    if low < number < high or (is_inclusive and number in spec):
        return number
    below, above = ("at most", "at least") if is_inclusive else ("below", "above")
    demand = f"{above} {low:g}" if number <= low else f"{below} {high:g}"
    raise ValueError(f"must be {demand}, not {number:g}")
