"""Finds an algorithm: ours by name, and users' as FILE.py:NAME."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from feederflex.agents.algorithms import blame, parameters
from feederflex.agents.algorithms.admm.asynchronous import AsyncAdmm
from feederflex.agents.algorithms.admm.method import Admm
from feederflex.agents.algorithms.admm.phases import AsyncPhaseAdmm, PhaseAdmm
from feederflex.agents.algorithms.base import Algorithm
from feederflex.agents.algorithms.pcpm.method import Pcpm
from feederflex.agents.algorithms.pcpm.phases import PhasePcpm
from feederflex.agents.algorithms.pcpm.split import PcpmSplit
from feederflex.agents.algorithms.plug_ins import load_plug_in
from feederflex.agents.algorithms.sources import SourceFile
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.mistakes import blaming
from feederflex.scenarios.problem import Bus

BUILT_IN: dict[str, type[Algorithm]] = {
    "pcpm": Pcpm,
    "pcpm-split": PcpmSplit,
    "admm": Admm,
    "async": AsyncAdmm,
}
_WITH_PHASES: dict[type[Algorithm], type[Algorithm]] = {
    Pcpm: PhasePcpm,
    Admm: PhaseAdmm,
    AsyncAdmm: AsyncPhaseAdmm,
}


def method_for(method: type[Algorithm], bus: Bus) -> type[Algorithm]:
    """Return the class that runs at a bus. Ours have one of their own for an unbalanced feeder."""
    return with_phases(method) if bus.wiring else method


def with_phases(method: type[Algorithm]) -> type[Algorithm]:
    return _WITH_PHASES.get(method, method)


class Code(NamedTuple):
    """An algorithm, and the files that it was run from."""

    method: type[Algorithm]
    file: SourceFile | None
    modules: dict[str, SourceFile]

    @property
    def module_files(self) -> dict[Path, bytes]:
        """The modules' code, by the paths at which a plug-in beside them would import them."""
        files = {}
        for name, source in self.modules.items():
            path = Path(*name.split("."))
            path = path / "__init__.py" if source.is_package else path.with_suffix(".py")
            files[path] = source.code
        return files


def find_algorithm(
    name: str, sha256: str | None = None, modules: Mapping[str, str] | None = None
) -> type[Algorithm]:
    """Return the class that `find_code` finds."""
    return find_code(name, sha256, modules).method


def find_code(
    name: str, sha256: str | None = None, modules: Mapping[str, str] | None = None
) -> Code:
    """Find an algorithm by its name. Refuse a user's if it lacks the hashes that are given."""
    if name in BUILT_IN:
        return Code(BUILT_IN[name], file=None, modules={})
    code = _load_users_algorithm(name)
    if changed := _first_change(name, code, sha256, modules):
        raise InputError(f"{changed}: has changed since the run began, so the run cannot carry on")
    return code


def _first_change(
    name: str, code: Code, sha256: str | None, modules: Mapping[str, str] | None
) -> str | None:
    """Name a file or a module that differs from the given hashes, if any does."""
    if sha256 is not None:
        if code.file is None:
            return name
        if code.file.sha256 != sha256:
            return str(code.file.path)
    if modules is not None:
        for module, source in code.modules.items():
            if modules.get(module) != source.sha256:
                return str(source.path)
        for module in modules:
            if module not in code.modules:
                return f"module {module} of {name}"
    return None


def _load_users_algorithm(name: str) -> Code:
    """Load FILE.py:NAME or MODULE:NAME, and check that it is a well-formed algorithm."""
    place, _, attribute = name.rpartition(":")
    try:
        plug_in = load_plug_in(place)
    except (Exception, SystemExit) as error:
        raise InputError(f"--algorithm {name}: {blame.describe_error(error)}") from None
    found = getattr(plug_in.module, attribute, None)
    if not (isinstance(found, type) and issubclass(found, Algorithm)):
        problem = "is not a subclass of feederflex.Algorithm" if found else f"is not in {place}"
        raise InputError(f"--algorithm {name}: {attribute} {problem}")
    if inspect.isabstract(found):
        lacks = " and ".join(sorted(found.__abstractmethods__))
        raise InputError(f"--algorithm {name}: {attribute} must define {lacks}")
    if not all(map(inspect.iscoroutinefunction, (found.start, found.iterate))):
        raise InputError(f"--algorithm {name}: start and iterate must be defined with `async def`")
    if type(found.exchanges) is not int or found.exchanges < 1:
        raise InputError(f"--algorithm {name}: exchanges must be a whole number, at least 1")
    if found.asynchronous and found.sweeps:
        raise InputError(f"--algorithm {name}: one that is asynchronous cannot sweep")
    _check_fields(name, found)
    _check_parameters(name, found)
    return Code(found, plug_in.source_of(found), plug_in.modules)


def _check_parameters(name: str, algorithm: type[Algorithm]) -> None:
    if not (isinstance(algorithm.parameters, Mapping) and isinstance(algorithm.defaults, Mapping)):
        raise InputError(f"--algorithm {name}: parameters and defaults must be dicts")
    for key, spec in algorithm.parameters.items():
        if not parameters.is_valid_spec(spec):
            forms = "(low, high), [low, high], a tuple of words, bool or str"
            raise InputError(f"--algorithm {name}: parameters: {key}: must be {forms}")
        with blaming(f"--algorithm {name}: defaults: {key}", ValueError):
            if key in algorithm.defaults:
                parameters.checked(spec, algorithm.defaults[key])


def _check_fields(name: str, algorithm: type[Algorithm]) -> None:
    try:
        for field, shape in algorithm.fields(1).items():
            if not field.isidentifier():
                raise ValueError(f"{field!r} must be letters, digits and underscores")
            if type(shape) is not tuple or shape.count(-1) > 1 or min(shape, default=0) < -1:
                raise ValueError(f"the shape of {field!r} must be a tuple of lengths")
    except Exception as error:
        problem = blame.describe_error(error).removeprefix("ValueError: ")
        raise InputError(f"--algorithm {name}: fields: {problem}") from None
