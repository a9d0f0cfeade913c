"""What a checkpoint holds of an algorithm. Ours declare it, so that no change to it is silent."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from feederflex.agents.algorithms.base import Algorithm
from feederflex.scenarios.errors import InputError

Attributes = dict[str, Any]


class Stored(NamedTuple):
    """A class's own `_stored`. It is not inherited, since a subclass may have more attributes."""

    version: int = 1  # rises with any change to the names, or to what they mean
    names: tuple[str, ...] = ()  # if none, every attribute but `site` and the private ones
    upgrades: Mapping[int, Callable[[Attributes], Attributes]] = {}  # from a version to the next


def state_of(algorithm: Algorithm) -> dict[str, Any]:
    """Return the entries of a checkpoint that describe an algorithm."""
    stored = _declared(type(algorithm))
    public = (name for name in vars(algorithm) if name != "site" and not name.startswith("_"))
    values = {name: getattr(algorithm, name) for name in stored.names or public}
    return {"algorithm": values, "algorithm_version": stored.version}


def stored_names(method: type[Algorithm]) -> list[str]:
    return list(_declared(method).names)


def restorable(method: type[Algorithm], state: Mapping[str, Any], bus: str) -> Attributes:
    """Return the algorithm's attributes from an agent's state, or raise InputError if unfit."""
    stored, version = _declared(method), state["algorithm_version"]
    values: Attributes = state["algorithm"]
    while version in stored.upgrades:
        values, version = stored.upgrades[version](values), version + 1
    if version != stored.version:
        problem = f"is of version {version}, and this release reads version {stored.version}"
    elif missing := [name for name in stored.names if name not in values]:
        problem = f"lacks {', '.join(missing)}"
    else:
        return values
    advice = "go on with the release that wrote it, or start again"
    raise InputError(f"bus {bus}: the checkpoint's state of {method.__name__} {problem}; {advice}")


def _declared(method: type[Algorithm]) -> Stored:
    stored = vars(method).get("_stored")
    return stored if isinstance(stored, Stored) else Stored()
